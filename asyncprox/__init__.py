"""Lock-free proximal solvers for multicore machines."""

import importlib
from typing import Any

_HOMES = {
    "solve": "solving",
    "Result": "engine.result",
    "ConvergenceWarning": "errors",
    "LockFree": "engine.schedules",
    "Locked": "engine.schedules",
    "Delayed": "engine.delayed",
    "Replay": "engine.replay",
    "load": "engine.storage",
    "Factorization": "problems.factorization",
    "Composite": "problems.composite",
    "Constrained": "problems.constrained",
    "Block": "problems.constrained",
    "SAPALM": "methods.sapalm",
    "PALM": "methods.palm",
    "PDMM": "methods.pdmm",
    "AsyncPDMM": "methods.async_pdmm",
    "ADMM": "methods.admm",
    "A3DMM": "methods.a3dmm",
    "JacobianADMM": "methods.jacobian_admm",
    "SplitADMM": "methods.split_admm",
    "BSUMM": "methods.bsumm",
    "ProximalALM": "methods.proximal_alm",
    "PLADMMPS": "methods.pladmmps",
    "SparsePCA": "estimators.sparse_pca",
    "RobustPCA": "estimators.robust_pca",
    "GroupLasso": "estimators.group_lasso",
}


def __getattr__(name: str) -> Any:
    if name in ("prox", "smooth", "lab"):
        return importlib.import_module(f"asyncprox.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'asyncprox' has no attribute {name!r}")
    return getattr(importlib.import_module(f"asyncprox.{_HOMES[name]}"), name)
