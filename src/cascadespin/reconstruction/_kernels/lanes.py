"""Numbers that record what is done to them, as LLVM vector instructions.

The mathematics of this package is written as ordinary functions, which loop over a topology in
Python and compute with NumPy. Called with `Lanes` in place of arrays, such a function leaves behind
straight-line code for that one tree: every loop is unrolled, every product with a structural zero
is gone, and each instruction works on several fits side by side.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from cascadespin.reconstruction._kernels.functions import COMPOSED

#: What the mathematics computes with: a float, an array of them, or `Lanes`.
Real = Any

_ARITHMETIC = {np.add: "fadd", np.subtract: "fsub", np.multiply: "fmul", np.divide: "fdiv"}
_COMPARISONS = {np.less: "olt", np.less_equal: "ole", np.greater: "ogt", np.greater_equal: "oge"}
_COMPARISONS |= {np.equal: "oeq", np.not_equal: "une"}
_LOGIC = {np.bitwise_and: "and", np.bitwise_or: "or"}
_INTRINSICS = {np.sqrt: "sqrt", np.absolute: "fabs", np.copysign: "copysign"}


class Trace:
    """The instructions of one kernel, which works on blocks of shape (fields, `lanes`).

    It takes `width` of the lanes at a time.
    """

    def __init__(self, width: int, lanes: int) -> None:
        self.width, self.lanes = width, lanes
        self.reals, self.flags = f"<{width} x double>", f"<{width} x i1>"
        self.inputs = 0
        self._results: dict[str, Lanes] = {}

    def emit(self, instruction: str) -> Lanes:
        """The result of an instruction; one that was seen before is not repeated."""
        if instruction not in self._results:
            self._results[instruction] = Lanes(self, f"%v{len(self._results)}")
        return self._results[instruction]

    def take(self, count: int) -> list[Lanes]:
        """The next `count` fields of the block."""
        self.inputs += count
        fields = range(self.inputs - count, self.inputs)
        return [self.emit(f"load {self.reals}, ptr {self._address(i)}, align 8") for i in fields]

    def module(self, outputs: Sequence[Real], first: int, fields: int, group: int) -> str:
        """LLVM source of ``kernel(blocks, count)``, for `count` times `group` lanes.

        It stores `outputs` from field `first` on.
        """
        stores = [
            f"store {self.reals} {_operand(value)}, ptr {self._address(i)}, align 8"
            for i, value in enumerate(outputs, start=first)
        ]
        block = f"[{fields * self.lanes} x double]"
        body = [f"{result} = {instruction}" for instruction, result in self._results.items()]
        return "\n".join(
            [
                *(
                    f"declare {self.reals} @llvm.{name}.v{self.width}f64"
                    f"({', '.join([self.reals] * ufunc.nin)})"
                    for ufunc, name in _INTRINSICS.items()
                ),
                "define void @kernel(ptr %blocks, i64 %count) nounwind {",
                f"entry:\n%end = mul i64 %count, {group}\nbr label %loop\nloop:",
                "%i = phi i64 [0, %entry], [%next, %loop]",
                f"%number = udiv i64 %i, {self.lanes}\n%lane = urem i64 %i, {self.lanes}",
                f"%block = getelementptr {block}, ptr %blocks, i64 %number, i64 %lane",
                *body,
                *stores,
                f"%next = add i64 %i, {self.width}",
                "%more = icmp slt i64 %next, %end",
                "br i1 %more, label %loop, label %done",
                "done:\nret void\n}",
            ]
        )

    def _address(self, field: int) -> Lanes:
        return self.emit(f"getelementptr double, ptr %block, i64 {field * self.lanes}")


class Lanes(np.lib.mixins.NDArrayOperatorsMixin):
    """One number, or one truth value, for each of several events."""

    def __init__(self, trace: Trace, name: str) -> None:
        self.trace, self.name = trace, name

    def __str__(self) -> str:
        return self.name

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on its data; use np.where")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a kernel's numbers are no array; use NumPy's ufuncs")

    def on_bits(self, *steps: tuple[str, int]) -> Lanes:
        """The number whose 64 bits result from some integer instructions on those of this one."""
        trace, words = self.trace, f"<{self.trace.width} x i64>"
        bits = trace.emit(f"bitcast {trace.reals} {self} to {words}")
        for operation, operand in steps:
            bits = trace.emit(f"{operation} {words} {bits}, splat (i64 {operand})")
        return trace.emit(f"bitcast {words} {bits} to {trace.reals}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Real, **_: Any) -> Real:
        trace = self.trace
        if (folded := _fold(ufunc, *args)) is not None:
            return folded
        operands = [_operand(arg) for arg in args]
        pair = ", ".join(operands)
        if ufunc in _ARITHMETIC:
            return trace.emit(f"{_ARITHMETIC[ufunc]} contract {trace.reals} {pair}")
        if ufunc in _COMPARISONS:
            return trace.emit(f"fcmp {_COMPARISONS[ufunc]} {trace.reals} {pair}")
        if ufunc in _LOGIC:
            return trace.emit(f"{_LOGIC[ufunc]} {trace.flags} {pair}")
        if ufunc in _INTRINSICS:
            typed = ", ".join(f"{trace.reals} {operand}" for operand in operands)
            function = f"@llvm.{_INTRINSICS[ufunc]}.v{trace.width}f64"
            return trace.emit(f"call {trace.reals} {function}({typed})")
        if ufunc is np.negative:
            return trace.emit(f"fneg contract {trace.reals} {self}")
        if ufunc is np.invert:
            return trace.emit(f"xor {trace.flags} {self}, splat (i1 true)")
        return COMPOSED[ufunc](*args) if ufunc in COMPOSED else NotImplemented

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Real:
        if function is not np.where:
            return NotImplemented
        if not isinstance(args[0], Lanes):
            return args[1] if args[0] else args[2]
        trace = self.trace
        yes, no = (f"{trace.reals} {_operand(value)}" for value in args[1:])
        return trace.emit(f"select {trace.flags} {args[0]}, {yes}, {no}")


def _is_zero(value: Real) -> bool:
    """Whether `value` is a structural zero, known before any data is."""
    return isinstance(value, int | float) and value == 0


def _operand(value: Real) -> str:
    if isinstance(value, Lanes):
        return value.name
    return f"splat (double 0x{struct.pack('>d', value).hex()})"


def _fold(ufunc: Any, a: Real, b: Real = None) -> Real:
    """The result where a zero or a one gives it away, else None."""
    if ufunc in {np.multiply, np.bitwise_and}:
        constant, other = (b, a) if isinstance(a, Lanes) else (a, b)
        zero = 0.0 if ufunc is np.multiply else False
        return None if isinstance(constant, Lanes) else {0: zero, 1: other}.get(constant)
    if ufunc in {np.add, np.subtract} and _is_zero(b):
        return a
    if _is_zero(a) and ufunc in {np.add, np.subtract}:
        return b if ufunc is np.add else -b
    return 0.0 if _is_zero(a) and ufunc is np.divide else None
