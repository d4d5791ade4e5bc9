"""These tests run small versions of the experiments in bench/."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "bench"))
