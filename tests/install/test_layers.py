"""The shape of the source: imports run one way, and every public name is documented."""

import ast
import graphlib
import inspect
import tomllib
from pathlib import Path

import pytest

import asyncprox as ap

ROOT = Path(__file__).parents[2]
BASICS = {"kernels", "checks", "errors", "memory", "plotting"}
TERMS = BASICS | {"prox", "smooth"}
MODELS = TERMS | {"problems", "engine", "acceleration", "certificates", "models"}
SOLVER = MODELS | {"methods", "solving"}
MAY_IMPORT = {
    "kernels": set(),
    **dict.fromkeys(BASICS - {"kernels"}, BASICS),
    "prox": BASICS,
    "smooth": TERMS,
    "problems": TERMS,
    "engine": BASICS,
    "acceleration": BASICS | {"engine"},
    "certificates": TERMS | {"problems", "engine"},
    "models": MODELS,
    "methods": MODELS,
    "solving": SOLVER,
    "lab": SOLVER,
    "distributed": SOLVER,
    "precompile": {"asyncprox", "kernels", "engine"},
    "scaling": {"asyncprox", "engine", "lab", "plotting", "problems"},
    "__main__": {"precompile", "scaling", "plotting", "engine"},
    "estimators": SOLVER | {"distributed"},
}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    .removeprefix("asyncprox.")
    .removesuffix(".__init__"): path
    for folder in ("asyncprox", "kernels")
    for path in (ROOT / folder).rglob("*.py")
    if path != ROOT / "asyncprox" / "__init__.py"
}


def imported(module):
    """The modules of ours that one imports, anywhere in it."""
    names = []
    for node in ast.walk(ast.parse(SOURCES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                names.append(whole if whole.removeprefix("asyncprox.") in SOURCES else node.module)
    return {name.removeprefix("asyncprox.") for name in names if name.startswith("asyncprox")}


def test_imports_run_one_way():
    upward = [
        f"{module} imports {other}"
        for module in SOURCES
        for other in imported(module)
        if other.split(".")[0] not in MAY_IMPORT[module.split(".")[0]] | {module.split(".")[0]}
        and (module.split(".")[0], other) != ("engine", "certificates.status")
    ]
    assert not upward


def test_kernels_import_each_other_as_the_cache_expects():
    kernels = {module: imported(module) for module in SOURCES if module.startswith("kernels.")}
    assert set(graphlib.TopologicalSorter(kernels).static_order()) == set(kernels)
    for module, others in kernels.items():
        for other in others:
            assert f"from asyncprox.{other} import" in SOURCES[module].read_text(encoding="utf-8")


@pytest.mark.parametrize("package", [ap, ap.prox, ap.smooth, ap.lab])
def test_every_public_name_has_a_docstring(package):
    things = {name: getattr(package, name) for name in package.__all__}
    generated = {
        name for name, thing in things.items() if (thing.__doc__ or "").startswith(f"{name}(")
    }
    assert not generated | {name for name, thing in things.items() if not inspect.getdoc(thing)}


def test_the_imports_that_released_manuals_showed_still_work():
    from asyncprox.kernels.frames import Frame
    from asyncprox.kernels.interfaces import PROX
    from asyncprox.kernels.jit import kernel
    from asyncprox.methods.constrained.run import LagrangianMethod, LagrangianRun
    from asyncprox.methods.constrained.state import State

    assert issubclass(ap.ADMM, LagrangianMethod)
    assert all(map(callable, (Frame, PROX.bind, kernel, LagrangianRun, State)))


def test_no_fast_kernel_takes_a_power():
    """`kernels/linalg/square.py` says why."""
    powers = [
        f"{module}.{function.name}"
        for module, path in SOURCES.items()
        for function in ast.parse(path.read_text(encoding="utf-8")).body
        if "fast_kernel" in map(ast.unparse, getattr(function, "decorator_list", ()))
        and any(isinstance(node, ast.Pow) for node in ast.walk(function))
    ]
    assert not powers


def test_the_package_lists_every_folder():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES.values()}
    listed = settings["tool"]["setuptools"]["packages"]
    assert {name.replace("asyncprox.kernels", "kernels") for name in listed} == folders
