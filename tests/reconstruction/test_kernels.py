import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin.reconstruction._kernels import compiler
from cascadespin.reconstruction._kernels.blocks import new_blocks
from cascadespin.reconstruction._kernels.functions import COMPOSED
from cascadespin.reconstruction._mathematics.algebra import Cholesky, solve_linear
from cascadespin.reconstruction._mathematics.conics import largest_cubic_root, quartic_roots


def everything(take):
    a, b = take(2)
    chosen = np.where((a > b) | ~(a <= 0.5), np.cbrt(a), np.maximum(b, 0.0) ** 3)
    return [
        chosen,
        np.sqrt(abs(a)) / b - np.copysign(2.0, b),
        0 * a + 1 * b - np.minimum(a, b),
        1.5,
    ]


def run(values):
    kernel = compiler.compile_kernel(everything, lanes=8)
    blocks = new_blocks(kernel, len(values), np.zeros(0))
    blocks[:, :2] = values
    kernel.call(blocks.ctypes.data, len(blocks))
    return blocks[:, kernel.first_output :]


def test_a_kernel_computes_what_numpy_does():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(50, 2, compiler.WIDTH)) * 10.0 ** rng.integers(-30, 30, (50, 1, 1))
    expected = np.broadcast_arrays(*everything(lambda _: values.swapaxes(0, 1)))
    np.testing.assert_allclose(run(values).swapaxes(0, 1), expected, rtol=1e-13)


def test_a_damaged_cache_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("CASCADESPIN_CACHE", str(tmp_path))
    source = compiler.compile_kernel(everything).source
    code = compiler._machine_code(source)
    (stored,) = (tmp_path / "kernels").iterdir()
    stored.write_bytes(stored.read_bytes()[:-10])
    assert compiler._machine_code(source) == code
    monkeypatch.setattr(compiler, "_machine", None)  # so that compiling would fail
    assert compiler._machine_code(source) == code


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-40, 40), min_size=4, max_size=4, unique=True), st.integers(0, 2))
def test_quartic_and_cubic(numbers, complex_pairs):
    roots = np.array(numbers, dtype=complex)
    for i in range(complex_pairs):
        roots[2 * i : 2 * i + 2] = numbers[2 * i] + np.array([1j, -1j]) * (numbers[2 * i + 1] + 0.5)
    with np.errstate(all="ignore"):
        found = [x for x, real in quartic_roots(np.poly(roots).real[::-1]) if real]
        largest = largest_cubic_root(*np.poly(numbers[:3])[1:])
    np.testing.assert_allclose(sorted(found), sorted(numbers[2 * complex_pairs :]), atol=1e-6)
    assert largest == pytest.approx(max(numbers[:3]), abs=1e-8)


@pytest.mark.parametrize("equations", [2, 3])
def test_linear_algebra(equations):
    rng = np.random.default_rng(equations)
    a, b = rng.normal(size=(equations, 4)), rng.normal(size=equations)
    flat = solve_linear(a, b)
    directions = np.array(flat.directions)
    np.testing.assert_allclose(flat.point, np.linalg.pinv(a) @ b)
    np.testing.assert_allclose(a @ directions.T, 0, atol=1e-14)
    np.testing.assert_allclose(directions @ directions.T, np.eye(4 - equations), atol=1e-14)
    assert flat.volume**2 == pytest.approx(np.linalg.det(a @ a.T))
    np.testing.assert_allclose(Cholesky(a @ a.T).solve(b), np.linalg.solve(a @ a.T, b))


def test_composed_functions_agree_with_numpy():
    def every_function(take):
        x, y = take(2)
        return [np.where(f(x), 1.0, 0.0) if f in tests else f(*[x, y][: f.nin]) for f in ufuncs]

    tests = [np.isnan, np.isfinite]
    ufuncs = [f for f in COMPOSED if f is not np.power]
    kernel = compiler.compile_kernel(every_function, lanes=8)
    blocks = new_blocks(kernel, 200, np.zeros(0))
    rng = np.random.default_rng(0)
    blocks[:, :2] = rng.normal(size=(200, 2, 8)) * 10 ** rng.uniform(-2, 1.5, (200, 2, 8))
    blocks[0, 0, :2] = np.nan, 0.0
    kernel.call(blocks.ctypes.data, len(blocks))
    for field, f in enumerate(ufuncs, start=2):
        with np.errstate(all="ignore"):
            expected = f(*[blocks[:, 0], blocks[:, 1]][: f.nin])
        np.testing.assert_allclose(blocks[:, field], expected, 1e-11, 1e-13, err_msg=f.__name__)
