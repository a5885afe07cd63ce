"""Formulas over branches, such as ``genWeight * puWeight``. They are data, and never run as code.

Python's `ast` module parses the text. The tree is then rebuilt from a short list of operations on
NumPy arrays, and anything that is not on the list is refused.
"""

from __future__ import annotations

import ast
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import awkward as ak
import numpy as np
import pydantic
from numpy.typing import NDArray

from cascadespin._columns import as_column
from cascadespin.errors import ConfigError, InputError, suggest

MAX_LENGTH = 2000
MAX_DEPTH = 64

Values = NDArray[Any]
#: Gives a branch's values, or those of one element of its lists.
Lookup = Callable[[str, int | None], Values]
Term = Callable[[Lookup], Values]


def _real(values: Values) -> Values:
    return np.asarray(values, np.float64)


def _true(values: Values) -> Values:
    return np.asarray((values != 0) & ~np.isnan(values))


def _bitwise(function: Any) -> Callable[..., Values]:
    """An operation on 64 bits. Numbers are cut to whole ones, as in ROOT."""

    def apply(*values: Values) -> Values:
        kind = np.uint64 if any(v.dtype == np.uint64 for v in values) else np.int64
        return np.asarray(function(*(np.nan_to_num(v).astype(kind) for v in values)))

    return apply


def _not(values: Values) -> Values:
    return np.asarray(values == 0)


def _remainder(a: Values, b: Values) -> Values:
    """C's, which has the sign of `a`. Event numbers are too long for floats."""
    if any(
        (np.isfinite(v) & (v != np.trunc(_real(v)))).any() for v in (a, b) if v.dtype.kind == "f"
    ):
        raise ArithmeticError(
            "takes % of a fraction, which ROOT would cut to a whole number. Write fmod(a, b)"
        )
    if a.dtype.kind in "iu" and b.dtype.kind in "iu" and (b > 0).all():
        return _bitwise(np.fmod)(a, b)
    return np.asarray(np.fmod(_real(a), _real(b)))


def _on(convert: Callable[[Values], Values], function: Any) -> Callable[..., Values]:
    return lambda *values: np.asarray(function(*map(convert, values)))


_OPERATORS: dict[type, Callable[..., Values]] = {
    ast.Add: _on(_real, np.add),
    ast.Sub: _on(_real, np.subtract),
    ast.Mult: _on(_real, np.multiply),
    ast.Div: _on(_real, np.divide),
    ast.Pow: _on(_real, np.power),
    ast.USub: _on(_real, np.negative),
    ast.UAdd: _real,
    ast.Mod: _remainder,
    ast.BitAnd: _bitwise(np.bitwise_and),
    ast.BitOr: _bitwise(np.bitwise_or),
    ast.RShift: _bitwise(np.right_shift),
    ast.LShift: _bitwise(np.left_shift),
    ast.And: _on(_true, np.logical_and),
    ast.Or: _on(_true, np.logical_or),
    ast.Not: _not,
    ast.Invert: _not,  # it stands for ROOT's !, which binds as tightly
    ast.Eq: np.equal,
    ast.NotEq: lambda a, b: (a < b) | (a > b),  # like every comparison, it is false for NaN
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
#: Each with its number of arguments.
FUNCTIONS: dict[str, tuple[int, Callable[..., Values]]] = {
    **{
        name: (1, _on(_real, getattr(np, name)))
        for name in (
            *("abs", "sqrt", "exp", "log", "log10", "floor", "ceil"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        )
    },
    **{name: (2, _on(_real, getattr(np, name))) for name in ("hypot", "atan2", "pow", "fmod")},
    "min": (2, _on(_real, np.minimum)),
    "max": (2, _on(_real, np.maximum)),
    "where": (3, lambda test, a, b: np.asarray(np.where(_true(test), a, b))),
}
# ROOT's spellings.
_SPELLINGS = {"&&": " and ", "||": " or ", "fabs": "abs", "power": "pow"}
_ROOT_CALL = re.compile(r"\b(?:(?:TMath|std)::(\w+)|(fabs))(?=\s*\()")
_CONSTANTS = {"true": True, "false": False}
_QUOTED = "quoted__"


@dataclass(unsafe_hash=True)
class Expression:
    """A formula over the branches of an event.

    Parameters
    ----------
    text : str
        Numbers, branch names, arithmetic, comparisons, ``and or not`` (or ``&& || !``), the bit
        operations ``& | >> <<`` and ``& ~``, and the `FUNCTIONS`. They mean what they do in
        ``TTree::Draw``, but that ``a < x < b`` is a range. ``name[2]`` is one element of a list.
        A name that is not a word goes between backticks.

    Attributes
    ----------
    names : tuple of str
        The branches that it uses.

    Raises
    ------
    ConfigError
        If the text is anything else, longer than `MAX_LENGTH` or nested deeper than `MAX_DEPTH`.

    Examples
    --------
    >>> cut = Expression("0 <= iso < 0.1 && abs(eta[0]) < 2.1")
    >>> cut.names
    ('iso', 'eta')
    >>> cut.passes({"iso": [0.05, 0.05, 0.3], "eta": [[-1.0], [], [0.0]]}, 3).tolist()
    [True, False, False]
    """

    text: str

    def __post_init__(self) -> None:
        text = self.text
        self.names: tuple[str, ...] = ()
        if len(text) > MAX_LENGTH:
            raise self._refusal(f"is longer than the limit of {MAX_LENGTH} characters. Shorten it")
        self._quoted = re.findall(r"`([^`]+)`", text)
        numbers = itertools.count()
        source = re.sub(r"`[^`]+`", lambda _: f" {_QUOTED}{next(numbers)} ", text)
        source = re.sub(r"&&|\|\|", lambda found: _SPELLINGS[found[0]], source)
        source = re.sub(r"\bTMath::Pi\(\s*\)", f"({np.pi})", source)
        source = _ROOT_CALL.sub(lambda m: _SPELLINGS.get(w := (m[1] or m[2]).lower(), w), source)
        self._source = " ".join(source.split())
        if "#" in source or _QUOTED in text or not source.isascii():
            raise self._refusal("has a sign that no formula has. Put odd names between backticks")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(re.sub(r"!(?!=)", "~", self._source), mode="eval")
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "nested" in str(error):
                raise self._too_deep() from None
            raise self._refusal(f"is not a formula ({error.args[0]}). Correct it") from None
        self._term = self._build(tree.body, 1)

    def evaluate(
        self, branches: ak.Array | Mapping[str, Any] | None, size: int, origin: str = "the events"
    ) -> NDArray[np.float64]:
        """The value in each of `size` events. It is NaN where a list lacks the element asked for.

        `branches` has a number or a list for each event under each of the `names`. `origin` names
        the file in messages.
        """
        try:
            with np.errstate(all="ignore"):
                values = self._term(functools.partial(self._values, branches, origin))
        except ArithmeticError as error:
            raise self._refusal(str(error)) from None
        return np.array(np.broadcast_to(values, size), np.float64)

    def passes(
        self, branches: ak.Array | Mapping[str, Any] | None, size: int, origin: str = "the events"
    ) -> NDArray[np.bool_]:
        """Whether the value is neither 0 nor NaN."""
        return _true(self.evaluate(branches, size, origin))

    def _values(self, branches: Any, origin: str, name: str, index: int | None) -> Values:
        known = branches.fields if isinstance(branches, ak.Array) else list(branches or ())
        if name not in known:
            raise InputError(f"{origin}: has no branch {name}. {suggest(name, known)}")
        column = as_column(branches[name], name, origin)
        values = (column if index is None else column.element(index, name, origin)).single(
            name, origin
        )
        if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
            return values
        kind = values.dtype.kind
        return np.asarray(values, np.bool_ if kind == "b" else np.int64 if kind in "iu" else float)

    def _build(self, node: ast.expr, depth: int) -> Term:
        """The function that a node of the syntax tree stands for."""
        if depth > MAX_DEPTH:
            raise self._too_deep()

        def applied(function: Callable[..., Values], *nodes: ast.expr) -> Term:
            terms = [self._build(inner, depth + 1) for inner in nodes]
            return lambda lookup: np.asarray(function(*(term(lookup) for term in terms)))

        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                constant = np.asarray(float(number) if abs(number) >= 2**63 else number)
                return lambda _: constant
            case ast.Name(id=word) if word in _CONSTANTS:
                return lambda _: np.asarray(_CONSTANTS[word])
            case ast.Name() | ast.Attribute():
                return self._branch(node, None)
            case ast.Subscript(value=inner, slice=ast.Constant(value=int() as index)):
                return self._branch(inner, min(index, 2**31))
            case ast.BinOp(left=left, op=ast.BitAnd(), right=right) if self._flips(
                left
            ) != self._flips(right):
                mask, flipped = (right, left) if self._flips(left) else (left, right)
                assert isinstance(flipped, ast.UnaryOp)
                return applied(_bitwise(lambda a, b: a & ~b), mask, flipped.operand)
            case ast.UnaryOp() if self._flips(node):
                raise self._refusal(
                    "has a ~, which in ROOT flips every bit, so that ~true is true. Write ! for "
                    "'not', and keep ~ for masks, as in flags & ~1"
                )
            case ast.UnaryOp(op=op, operand=operand):
                return applied(_OPERATORS[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return applied(_OPERATORS[type(op)], left, right)
            case ast.BinOp(op=ast.BitXor()):
                raise self._refusal("uses ^. Write a power as **")
            case ast.BoolOp(op=op, values=nodes):
                return applied(lambda *v: functools.reduce(_OPERATORS[type(op)], v), *nodes)
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                type(op) in _OPERATORS for op in ops
            ):
                self._refuse_bare_bits([left, *others])
                kinds = set(map(type, ops))
                if ops[1:] and not (kinds <= {ast.Lt, ast.LtE} or kinds <= {ast.Gt, ast.GtE}):
                    raise self._refusal("chains comparisons that are no range. Add parentheses")
                return applied(functools.partial(_chain, ops), left, *others)
            case ast.Call(func=ast.Name(id=word), args=nodes, keywords=[]) if word in FUNCTIONS:
                count, function = FUNCTIONS[word]
                if len(nodes) != count:
                    raise self._refusal(f"gives {word} {len(nodes)} arguments. Give it {count}")
                return applied(function, *nodes)
            case ast.Call():
                raise self._refusal(f"calls a function. Use only {', '.join(FUNCTIONS)}")
        raise self._refusal(
            f"holds {ast.get_source_segment(self._source, node)!s:.40}, which is not allowed. "
            "Use branches, numbers, arithmetic, comparisons and logic"
        )

    def _flips(self, node: ast.expr) -> bool:
        """Whether the user wrote ``~``, and not ``!``."""
        return isinstance(node, ast.UnaryOp) and self._source[node.col_offset] == "~"

    def _branch(self, node: ast.expr, index: int | None) -> Term:
        """A name such as ``Jet.PT`` is only looked up among the branches: it is no attribute."""
        words: list[str] = []
        while isinstance(node, ast.Attribute):
            words.insert(0, node.attr)
            node = node.value
        if not isinstance(node, ast.Name) or any(w.startswith("_") for w in [node.id, *words]):
            raise self._refusal("reaches into something that is not a branch. Name a branch")
        quoted = node.id.startswith(_QUOTED) and node.id.removeprefix(_QUOTED).isdigit()
        first = self._quoted[int(node.id.removeprefix(_QUOTED))] if quoted else node.id
        name = ".".join([first, *words])
        self.names = tuple(dict.fromkeys([*self.names, name]))
        return lambda lookup: lookup(name, index)

    def _refuse_bare_bits(self, operands: list[ast.expr]) -> None:
        """``a > 1 & b < 2`` would be read as ``a > (1 & b) < 2``, which nobody means."""
        for node in operands:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
                before = self._source[: node.col_offset].rstrip()
                after = self._source[node.end_col_offset :].lstrip()
                if not (before.endswith("(") and after.startswith(")")):
                    raise self._refusal("mixes & or | with a comparison. Add parentheses")

    def _too_deep(self) -> ConfigError:
        return self._refusal(f"is nested deeper than the limit of {MAX_DEPTH}. Simplify it")

    def _refusal(self, cause: str) -> ConfigError:
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        return ConfigError(f"the expression {shown!r} {cause}.")

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.text,)


def _chain(ops: list[ast.cmpop], *values: Values) -> Values:
    """``a < b < c`` means ``a < b and b < c``."""
    steps = zip(ops, itertools.pairwise(values), strict=True)
    return functools.reduce(np.logical_and, (_OPERATORS[type(op)](*pair) for op, pair in steps))


#: The type of a config's key that holds a formula.
ExpressionText = Annotated[str, pydantic.AfterValidator(lambda text: Expression(text).text)]
