"""The cache steps aside when numba's private interface is not as it expects."""

import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

import episim as es
from episim._engine import cache

MODULES = ["compiler", "compiler_lock", "registry", "serialize"]


class ChangedError(Exception):
    pass


def simulate_as_a_new_process():
    cache._loaded.clear()
    cache._toolchain.cache_clear()
    cache._report_unusable.cache_clear()
    return es.simulate("sis_gray", seeds=3, t_end=1)["I"].values


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EPISIM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_loaded", {})


def entries():
    return list(Path("cache").glob("*"))


def raising(target, name):
    return mock.patch.object(target, name, side_effect=ChangedError)


def without(module):
    """Make one of numba's modules fail to import, for the cache and not for numba itself."""

    def guarded(name, scope=None, *args, real=__import__, **keywords):
        if name == f"numba.core.{module}" and scope is vars(cache):
            raise ImportError(name)
        return real(name, scope, *args, **keywords)

    return mock.patch("builtins.__import__", guarded)


def failing_dumps():
    real = sys.modules["numba.core.serialize"].dumps

    def dumps(value):  # numba also pickles constants as it compiles
        if sys._getframe(1).f_globals is vars(cache):
            raise ChangedError
        return real(value)

    return mock.patch("numba.core.serialize.dumps", dumps)


def failing_magic_tuple():
    return raising(type(cpu_target.target_context.codegen()), "magic_tuple")


READING = {
    "magic_tuple": failing_magic_tuple,
    "_rebuild": lambda: raising(CompileResult, "_rebuild"),
    "entry_point": lambda: mock.patch.object(
        CompileResult, "_rebuild", return_value=SimpleNamespace()
    ),
    "unpickling": lambda: mock.patch.object(cache, "pickle", SimpleNamespace()),
    **{name: lambda name=name: without(name) for name in MODULES[:3]},
}
WRITING = {
    "magic_tuple": failing_magic_tuple,
    "_reduce": lambda: raising(CompileResult, "_reduce"),
    "dumps": failing_dumps,
    **{name: lambda name=name: without(name) for name in MODULES[1:]},
}


@pytest.mark.parametrize("part", READING)
def test_a_kernel_that_cannot_be_loaded_is_compiled(part, caplog):
    expected = simulate_as_a_new_process()
    assert entries()
    with READING[part]():
        np.testing.assert_array_equal(simulate_as_a_new_process(), expected)
    assert "The kernel cache does not work with numba" in caplog.text


@pytest.mark.parametrize("part", WRITING)
def test_a_kernel_that_cannot_be_stored_still_runs(part, caplog):
    with WRITING[part]():
        found = simulate_as_a_new_process()
    assert not entries()
    assert caplog.text.count("The kernel cache does not work with numba") == 1
    np.testing.assert_array_equal(found, simulate_as_a_new_process())


def test_a_working_cache_is_silent_and_spares_the_compilation(caplog):
    expected = simulate_as_a_new_process()
    with raising(cache, "compile_kernel"):
        np.testing.assert_array_equal(simulate_as_a_new_process(), expected)
    assert not caplog.text


def test_an_error_of_compilation_is_not_hidden():
    with raising(cache, "compile_kernel"), pytest.raises(ChangedError):
        simulate_as_a_new_process()
