import math
import pickle
import re

import awkward as ak
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cascadespin._expressions import MAX_DEPTH, MAX_LENGTH, Expression
from cascadespin.errors import ConfigError, InputError

BRANCHES = ak.Array(
    {
        "x": np.array([0.5, -2.0, np.nan], np.float32),
        "n": np.array([6, 4, 200], np.uint8),
        "fired": [True, False, True],
        "event": np.array([2**60 + 1, 2, 3], np.uint64),
        "weights": [[1.0, 2.0], [3.0], []],
        "MissingET.MET": [[10.0], [20.0], [30.0]],
        "MUR=2 MUF=1": [7, 8, 9],
    }
)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2", [2, 2, 2]),
        ("n + n - 13", [-1, -5, 387]),  # not in eight bits
        ("-n ** -1 * 12", [-2, -3, -0.06]),
        ("fired + fired", [2, 0, 2]),
        ("0 <= x < 1", [1, 0, 0]),
        ("x != 1", [1, 1, 0]),
        ("!fired || x > 0 && n == 6", [1, 1, 0]),
        ("not fired or abs(x) > 1", [0, 1, 0]),
        ("(x > 0) & ~(n < 5) | (n > 100)", [1, 0, 1]),
        ("(n & 2) > 0", [1, 0, 0]),
        ("event % 2", [1, 0, 1]),
        ("-11 % 10 + (n & ~2)", [3, 3, 199]),
        ("(~1 & n) > 4 && !!fired", [1, 0, 1]),
        ("TMath::Abs(x) + fabs(-1) + std::pow(2, 2) + (1 << 2)", [9.5, 11, np.nan]),
        ("fired == true", [1, 0, 1]),
        ("weights[1]", [2, np.nan, np.nan]),
        ("MissingET.MET > 15", [0, 1, 1]),
        ("where(fired, `MUR=2 MUF=1`,\n max(n, 5))", [7, 5, 9]),
        ("9 ** 9 ** 9 ** 9 / 0", [np.inf] * 3),
    ],
)
def test_values(text, values):
    expression = pickle.loads(pickle.dumps(Expression(text)))
    np.testing.assert_allclose(expression.evaluate(BRANCHES, 3), values)
    assert len(expression.evaluate(BRANCHES[:0], 0)) == 0


def formulas(inner):
    pairs = st.tuples(inner, st.sampled_from(["+", "-", "*", "<", ">="]), inner)
    return pairs.map(lambda parts: "({} {} {})".format(*parts)) | inner.map("abs({})".format)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.recursive(st.sampled_from(["a", "b", "3", "0.5"]), formulas, max_leaves=8))
def test_python_gives_the_same(text):
    numbers = {"a": 1.25, "b": -4.0}
    found = Expression(text).evaluate({k: np.array([v]) for k, v in numbers.items()}, 1)
    assert found[0] == eval(text, numbers)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("import os", "is not a formula"),
        ("__import__('os')", "calls a function"),
        ("open(x)", "calls a function"),
        ("x.sum()", "calls a function"),
        ("abs(x, out=x)", "calls a function"),
        ("x.__class__", "not a branch"),
        ("(x + 1).real", "not a branch"),
        ("__builtins__", "not a branch"),
        ("lambda: x", "not allowed"),
        ("[y for y in x]", "not allowed"),
        ("(y := 1)", "not allowed"),
        ("f'{x}'", "not allowed"),
        ("x[-1]", "not allowed"),
        ("x in n", "not allowed"),
        ("1" + "0" * 400, "not allowed"),
        ("x # and n", "a sign"),
        ("", "is not a formula"),
        ("x ^ 2", "Write a power"),
        ("~fired", "flips every bit"),
        ("~fired & ~(n > 1)", "flips every bit"),
        ("x > 1 == n > 1", "no range"),
        ("x == n == 1", "no range"),
        ("x > 0 & n < 5", "Add parentheses"),
        ("(x > 0) & n < 5", "Add parentheses"),
        ("min(x)", "Give it 2"),
        ("x" + " " * MAX_LENGTH, f"limit of {MAX_LENGTH}"),
        ("-" * MAX_DEPTH + "x", f"limit of {MAX_DEPTH}"),
        ("-" * 1990 + "x", f"limit of {MAX_DEPTH}"),
        ("(" * 900 + "x" + ")" * 900, f"limit of {MAX_DEPTH}"),
    ],
    ids=lambda text: text[:20],
)
def test_all_else_is_refused(text, cause):
    with pytest.raises(ConfigError, match=cause):
        Expression(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fierd", r"a\.root: has no branch fierd\. Did you mean 'fired'"),
        ("x.real", r"a\.root: has no branch x\.real"),
        ("weights", r"several numbers an event.*weights\[0\]"),
        ("x[0]", "x is not a list"),
    ],
)
def test_branches_that_do_not_fit(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text).evaluate(BRANCHES, 3, "a.root")


def test_a_remainder_of_a_fraction_is_refused():
    with pytest.raises(ConfigError, match="Write fmod"):
        Expression("x % 2").evaluate(BRANCHES, 3)


def test_all_64_bits_count():
    branches = {"h": np.array([2**64 - 1], np.uint64)}
    assert Expression("h % 10 + (h >> 63) + (h > 0)").evaluate(branches, 1) == 5 + 1 + 1


#: C's operators on whole numbers, each with its precedence.
C = {
    "*": (10, lambda a, b: a * b),
    "+": (9, lambda a, b: a + b),
    "-": (9, lambda a, b: a - b),
    "<": (7, lambda a, b: a < b),
    ">=": (7, lambda a, b: a >= b),
    "==": (6, lambda a, b: a == b),
    "!=": (6, lambda a, b: a != b),
    "&": (5, lambda a, b: a & b),
    "|": (3, lambda a, b: a | b),
    "&&": (2, lambda a, b: bool(a and b)),
    "||": (1, lambda a, b: bool(a or b)),
}
NUMBERS = {"a": -11, "b": 6, "c": 0, "1": 1, "3": 3}


def c_formulas(inner):
    """The text, value and precedence of formulas with only the parentheses that C needs."""

    def within(term, least):
        return term[0] if term[2] >= least else f"({term[0]})"

    def binary(left, sign, right):
        level, function = C[sign]
        text = f"{within(left, level)} {sign} {within(right, level + 1)}"
        return text, int(function(left[1], right[1])), level

    def unary(sign, term):
        return (
            f"{sign} {within(term, 11)}",
            {"!": int(not term[1]), "~": ~term[1], "-": -term[1]}[sign],
            11,
        )

    def remainder(term):
        return f"{within(term, 10)} % 4", int(math.fmod(term[1], 4)), 10

    def masked(term, bits):
        return binary(term, "&", unary("~", bits))

    return st.one_of(
        st.builds(binary, inner, st.sampled_from(list(C)), inner),
        st.builds(unary, st.sampled_from("!-~"), inner),
        st.builds(remainder, inner),
        st.builds(masked, inner, inner),
    )


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    st.recursive(
        st.sampled_from([(k, v, 12) for k, v in NUMBERS.items()]), c_formulas, max_leaves=5
    )
)
def test_a_formula_means_what_it_does_in_c_or_is_refused(formula):
    text, value, _ = formula
    assume(not re.search(r"<[^&|=]*<|>=[^&|<]*>=", text))  # a range, as the manual says
    try:
        found = Expression(text).evaluate({k: np.array([v]) for k, v in NUMBERS.items()}, 1)
    except ConfigError:
        assert re.search(r"~|(?<![&|])[&|](?![&|])|[<=].*[<>=!]", text)
    else:
        assert found[0] == value
