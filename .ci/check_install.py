"""Import every module of the checkout from the installed copy named, and fit with it."""

import importlib
import sys
from pathlib import Path

from sklearn.datasets import load_digits

import asyncprox as ap

installed, checkout = Path(sys.argv[1]).resolve(), Path(__file__).parents[1]
for folder, package in (("asyncprox", "asyncprox"), ("kernels", "asyncprox.kernels")):
    for source in (checkout / folder).rglob("*.py"):
        parts = source.relative_to(checkout / folder).with_suffix("").parts
        module = importlib.import_module(".".join([package, *parts]).removesuffix(".__init__"))
        assert Path(module.__file__).resolve().is_relative_to(installed), module
result = ap.SparsePCA(10, alpha=20).fit(load_digits().data).result_
assert result.status == "converged"
print(installed.name, result)
