"""A cache that is full, damaged or shared by unlike processors costs only time."""

import importlib.util
import os
import subprocess
import sys

import numba
import pytest

from cascadespin._cache import recall, remember

SOURCE = """
from cascadespin._jit import jit

@jit
def next_one(x):
    return x + {}
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Runs a compiled function as a new process would, and says whether the cache served it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(step=1):
        path = tmp_path / "module.py"
        path.write_text(SOURCE.format(step))
        spec = importlib.util.spec_from_file_location("module", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "module", module)
        spec.loader.exec_module(module)
        assert module.next_one(1) == 1 + step
        return bool(module.next_one.stats.cache_hits)

    return run


def test_damaged_or_outdated_code_is_compiled_again(job, tmp_path):
    assert [job(), job()] == [False, True]
    (stored,) = (tmp_path / "cache").rglob("*.nbi")
    whole = stored.read_bytes()
    for damaged in (b"", whole[:-9], whole[:500] + bytes(9) + whole[509:]):
        stored.write_bytes(damaged)
        assert [job(), job()] == [False, True]
    assert not job(step=2)


def test_processors_do_not_share_code(job, monkeypatch):
    assert not job()
    with monkeypatch.context() as other:
        codegen = numba.core.codegen.JITCPUCodegen
        other.setattr(codegen, "magic_tuple", lambda _: ("another", "processor", ""))
        assert [job(), job()] == [False, True]
    assert job()


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (numba.core.caching, "FunctionCache", None),
        (numba.core.caching.FunctionCache, "__init__", lambda _self, _function, _new: None),
        (numba.core.caching.CompileResultCacheImpl, "rebuild", lambda _: None),
        (numba.core.caching.CompileResultCacheImpl, "reduce", None),
    ],
)
def test_a_numba_whose_private_cache_has_changed(job, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    assert [job(), job()] == [False, False]


def test_the_package_imports_without_numbas_private_modules():
    hide = "import numba; del numba.core.caching.FunctionCache, numba.core.compiler_lock"
    subprocess.check_call([sys.executable, "-c", f"{hide}; import cascadespin.reconstruction"])


def test_an_entry_under_the_wrong_name_is_not_used(tmp_path):
    remember(tmp_path, "one", b"1")
    (first,) = tmp_path.iterdir()
    remember(tmp_path, "two", b"2")
    (second,) = set(tmp_path.iterdir()) - {first}
    assert recall(tmp_path, "two") == b"2"
    first.replace(second)
    assert recall(tmp_path, "two") is recall(tmp_path, "one") is None


@pytest.mark.skipif(os.name == "nt", reason="needs resource limits")
def test_a_full_disk(tmp_path):
    (tmp_path / "job.py").write_text(
        "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
        "from cascadespin.reconstruction._kernels.compiler import compile_kernel\n"
        "compile_kernel(lambda take: take(1))\n" + SOURCE.format(1) + "print(next_one(1))"
    )
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "CASCADESPIN_CACHE"), str(tmp_path / "cache"))
    command = [sys.executable, "-B", tmp_path / "job.py"]
    assert subprocess.check_output(command, env=os.environ | caches, text=True) == "2\n"
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
