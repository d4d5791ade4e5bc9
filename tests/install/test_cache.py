"""The disk cache of compiled kernels, in a private copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import asyncprox
import asyncprox.kernels
from asyncprox.kernels.compiler.cache import KernelCache
from asyncprox.kernels.jit import kernel

CALLEE = """
import numpy
from asyncprox.kernels.jit import kernel
@kernel
def inner(): return (-numpy.ones(1)).size * {}  # Numba generates a function for the minus
"""
CALLER = """
from asyncprox.kernels.nested.callee import inner
from asyncprox.kernels.jit import kernel
@kernel
def outer(): return inner()
"""
SCRIPT = """
import asyncprox as ap
from asyncprox.kernels.caller import outer
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    print(outer(), ap.prox.L1(1.0).prox([3.0])[0], len(passes.buffer) > 0)
"""


@pytest.fixture
def kernels(tmp_path):
    for package, place in ((asyncprox, "asyncprox"), (asyncprox.kernels, "asyncprox/kernels")):
        ignore = shutil.ignore_patterns("__pycache__", "kernels")
        shutil.copytree(Path(package.__file__).parent, tmp_path / place, ignore=ignore)
    folder = tmp_path / "asyncprox" / "kernels"
    (folder / "nested").mkdir()
    (folder / "nested" / "callee.py").write_text(CALLEE.format(1))
    (folder / "caller.py").write_text(CALLER)
    return folder


def run(kernels, stderr=None, **settings):
    """Return what the kernels computed, and whether anything was compiled."""
    inherited = {
        k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    command = [sys.executable, "-B", "-W", "error::UserWarning", "-c", SCRIPT]
    output = subprocess.check_output(
        command, cwd=kernels.parents[1], env=inherited | settings, stderr=stderr
    )
    return output.decode().split()


def cached(kernels):
    return sorted(path.name for path in kernels.rglob("*.nbc"))


@pytest.mark.parametrize("compiler", ["", "numba"])
def test_a_second_process_compiles_nothing_until_a_callee_changes(kernels, compiler, monkeypatch):
    monkeypatch.setenv("ASYNCPROX_COMPILER", compiler)
    assert run(kernels) == ["1", "2.0", "True"]
    files = cached(kernels)
    assert run(kernels) == ["1", "2.0", "False"]
    assert cached(kernels) == files

    (kernels / "nested" / "callee.py").write_text(CALLEE.format(2))
    assert run(kernels) == ["2", "2.0", "True"]
    assert len(cached(kernels)) == len(files)


def test_a_damaged_file_is_replaced(kernels):
    run(kernels)
    files = sorted(kernels.rglob("*.nbc"))
    for place, path in enumerate(files):
        contents = bytearray(path.read_bytes())
        contents[len(contents) // 2] ^= 1
        path.write_bytes([contents, contents[:100], b""][place % 3])
    assert run(kernels) == ["1", "2.0", "True"]
    assert run(kernels) == ["1", "2.0", "False"]


def test_a_file_under_another_kernels_name_is_replaced(kernels):
    run(kernels)
    files = sorted(kernels.rglob("*.nbc"))
    contents = [path.read_bytes() for path in files]
    for place, path in enumerate(files):
        path.write_bytes(contents[place - 1])
    assert run(kernels) == ["1", "2.0", "True"]


def test_a_users_kernel_follows_an_edit_of_its_callee(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER.replace("asyncprox.kernels.nested.", ""))
    command = [sys.executable, "-B", "-c", "import caller; print(caller.outer())"]
    for factor in (2, 30):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor))
        assert int(subprocess.check_output(command, cwd=tmp_path)) == factor


def test_the_optimisers_settings_are_in_the_key(monkeypatch):
    cache = KernelCache(cached)
    names = {cache._file("key")}
    for setting in ("LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK"):
        monkeypatch.setattr(numba.config, setting, not getattr(numba.config, setting))
        names.add(cache._file("key"))
    assert len(names) == 4


def test_a_cache_that_cannot_be_written_is_still_read(tmp_path, monkeypatch):
    def write_bytes(path, contents, write=Path.write_bytes):
        if path.parent == shared:  # modes would not stop root
            raise PermissionError(path)
        return write(path, contents)

    cache, shared, personal = KernelCache(cached), tmp_path / "shared", tmp_path / "personal"
    cache._folders = [shared, personal]
    cache.save("old", 1)
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    cache.save("new", 2)
    assert (cache.load("old"), cache.load("new")) == (1, 2)
    assert [len(list(folder.iterdir())) for folder in (shared, personal)] == [1, 1]


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_is_told_once_that_kernels_are_compiled(kernels):
    def shown():
        screen, terminal = os.openpty()
        run(kernels, stderr=terminal)
        os.write(terminal, b"end")
        text = os.read(screen, 4096)
        os.close(terminal), os.close(screen)
        return text.count(b"compiling kernels")

    assert (shown(), shown()) == (1, 0)


def test_with_nowhere_to_write(kernels):
    # Files in place of the folders stop even a user who may write anywhere.
    for folder in {source.parent for source in kernels.rglob("*.py")}:
        (folder / "__pycache__").touch()
    assert run(kernels, HOME=str(kernels / "caller.py")) == ["1", "2.0", "True"]
    assert not list(kernels.parents[1].rglob("*.nbc"))


def test_a_disabled_jit_is_named_at_import():
    script = "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'; import asyncprox"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True).stderr
    assert error.splitlines()[-1].startswith(b"ImportError") and b"Unset" in error


def test_importing_loads_nothing_optional():
    script = "import sys, asyncprox; print({'sklearn', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"set()"


@kernel
def doubled_and_itself(x):
    return 2 * x[1:], x[1:]


def test_a_kernel_gives_python_new_arrays_and_views_that_outlive_the_call():
    fresh, view = doubled_and_itself(np.arange(3.0))
    assert (fresh.tolist(), view.tolist()) == ([2, 4], [1, 2])
    assert view.base is not None


def test_precompile_leaves_a_first_fit_nothing_to_compile():
    def python(*arguments):
        return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)

    assert "is not one of" in python("-m", "asyncprox", "precompile", "everything").stderr
    assert python("-m", "asyncprox", "precompile", "robust_pca").returncode == 0
    script = """
import numpy as np, asyncprox as ap
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    ap.RobustPCA().fit(np.outer(np.arange(90), np.arange(50)) + 99 * np.eye(90, 50))
print(len(passes.buffer))
"""
    assert python("-c", script).stdout.strip() == "0"
