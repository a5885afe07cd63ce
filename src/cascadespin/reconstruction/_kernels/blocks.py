"""Moving assignments into a kernel's blocks, and its results out of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._kernels.compiler import WIDTH, Kernel
from cascadespin.reconstruction._measured import Tables


def new_blocks(kernel: Kernel, count: int, constants: Floats, width: int = WIDTH) -> Floats:
    """Blocks (count, fields, width) that start on a cache line, with the constants filled in."""
    size = count * kernel.fields * width
    memory = np.ones(size + 8)
    start = -memory.ctypes.data % 64 // 8
    blocks = memory[start : start + size].reshape(count, kernel.fields, width)
    blocks[:, : len(constants)] = constants[:, None]
    return blocks


@jit
def load(blocks: Floats, block: int, lane: int, tables: Tables, row: int) -> int:
    """Copy one assignment into a lane, and return the number of the next field."""
    field = len(tables.constants)
    event = tables.event[row]
    for i in range(tables.events.shape[1]):
        blocks[block, field + i, lane] = tables.events[event, i]
    field += tables.events.shape[1]
    for particle in range(tables.chosen.shape[0]):
        chosen = tables.chosen[particle, row]
        for i in range(tables.objects.shape[1]):
            blocks[block, field + i, lane] = tables.objects[chosen, i]
        field += tables.objects.shape[1]
    return int(field)


def apply(
    kernel: Kernel,
    tables: Tables,
    extra: Floats | None = None,
    *,
    groups: int = 1,
    sift: bool = False,
) -> tuple[Ints, Floats]:
    """Run a kernel once on every assignment.

    Parameters
    ----------
    extra : shape (assignments, k)
        Further inputs of each assignment.
    groups : int
        How many results, such as roots, the kernel's outputs divide into.
    sift : bool
        Keep only the results whose first number is above zero.

    Returns
    -------
    rows : shape (results,)
        The assignment of each result.
    values : shape (results, outputs / groups)
    """
    size = len(tables.event)
    extra = np.zeros((size, 0)) if extra is None else np.ascontiguousarray(extra)
    rows = np.empty(size * groups, np.int64)
    values = np.empty((size * groups, (kernel.fields - kernel.first_output) // groups))
    blocks = new_blocks(kernel, 1, tables.constants)
    kept = _apply(kernel.call, kernel.first_output, blocks, tables, extra, sift, rows, values)
    return rows[:kept], values[:kept]


@jit
def _apply(
    call: Any,
    first_output: int,
    blocks: Floats,
    tables: Tables,
    extra: Floats,
    sift: bool,
    rows: Ints,
    values: Floats,
) -> int:
    kept, outputs = 0, values.shape[1]
    for start in range(0, len(extra), WIDTH):
        lanes = min(WIDTH, len(extra) - start)
        for lane in range(lanes):
            field = load(blocks, 0, lane, tables, start + lane)
            for i in range(extra.shape[1]):
                blocks[0, field + i, lane] = extra[start + lane, i]
        call(blocks.ctypes.data, 1)
        for lane in range(lanes):
            for field in range(first_output, blocks.shape[1], outputs):
                if not sift or blocks[0, field, lane] > 0:
                    rows[kept] = start + lane
                    for i in range(outputs):
                        values[kept, i] = blocks[0, field + i, lane]
                    kept += 1
    return kept
