"""Moving assignments into a kernel's blocks, and its results out of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from cascadespin._jit import jit
from cascadespin.events import Floats, Ints
from cascadespin.reconstruction._inputs.measured import Tables
from cascadespin.reconstruction._kernels.compiler import SPAN, WIDTH, Kernel


def new_blocks(kernel: Kernel, count: int, constants: Floats, lanes: int = WIDTH) -> Floats:
    """Blocks (count, fields, lanes) that start on a cache line, with the constants filled in."""
    size = count * kernel.fields * lanes
    memory = np.ones(size + 8)
    start = -memory.ctypes.data % 64 // 8
    blocks = memory[start : start + size].reshape(count, kernel.fields, lanes)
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
    outputs = kernel.outputs // groups
    sources = [tables.events, *[tables.objects] * len(tables.chosen)]

    def fill(inputs: Floats, part: slice) -> None:
        field = 0
        rows = [tables.event[part], *tables.chosen[:, part]]
        for table, chosen in zip(sources, rows, strict=True):
            inputs[field : field + table.shape[1]] = table.take(chosen, axis=0).T
            field += table.shape[1]
        if extra is not None:
            inputs[field:] = extra[part].T

    rows, values = [np.zeros(0, np.int64)], [np.zeros((outputs, 0))]
    for part, found in passes(kernel, tables.constants, len(tables.event), fill):
        lanes = part.stop - part.start
        wanted = found[::outputs, :lanes].T > 0 if sift else np.ones(lanes * groups, bool)
        lane, group = np.divmod(np.flatnonzero(wanted), groups)
        rows.append(part.start + lane)
        values.append(np.empty((outputs, len(lane))))
        places, numbers = group * (outputs * SPAN) + lane, found.reshape(-1)
        for i, column in enumerate(values[-1]):
            numbers[i * SPAN :].take(places, out=column, mode="clip")  # which skips a copy
    return np.concatenate(rows), np.concatenate(values, axis=1).T


def passes(
    kernel: Kernel,
    constants: Floats,
    size: int,
    fill: Callable[[Floats, slice], None],
    starts: Ints | None = None,
) -> Iterator[tuple[slice, Floats]]:
    """Run a kernel on `size` lanes, and yield each part of them with its outputs (outputs, SPAN).

    A part's outputs are in the first lanes. ``fill(inputs, part)`` writes the inputs that
    follow the `constants`. If `starts` are given, at most `SPAN` apart, parts begin only there.
    """
    (block,) = new_blocks(kernel, 1, constants, SPAN)
    address = block.ctypes.data
    edges, part = np.append(np.arange(0, size, SPAN) if starts is None else starts, size), slice(0)
    while part.stop < size:
        part = slice(part.stop, int(edges[edges.searchsorted(part.stop + SPAN, "right") - 1]))
        lanes = part.stop - part.start
        fill(block[len(constants) : kernel.first_output, :lanes], part)
        kernel.call(address, -(-lanes // WIDTH))
        yield part, block[kernel.first_output :]
