"""The kernels on other processors, and with bounds checks, each in a process of its own."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
HAS_AVX2 = platform.system() == "Linux" and " avx2 " in Path("/proc/cpuinfo").read_text()


def rerun(files, **settings):
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *files]
    done = subprocess.run(
        command, env=os.environ | settings, cwd=HERE, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:]


@pytest.mark.skipif(not HAS_AVX2, reason="this processor cannot run AVX2 code")
def test_avx2():
    rerun(["test_products.py"], NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx,+avx2,+fma")


def test_a_generic_processor():
    rerun(["test_products.py"], NUMBA_CPU_NAME="generic")


def test_with_bounds_checks():
    rerun(["test_shapes.py"], NUMBA_BOUNDSCHECK="1")
