"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from asyncprox.certificates.status import Status
from asyncprox.engine import archive
from asyncprox.engine.trace import Trace
from asyncprox.kernels.frames import Array


@dataclass(frozen=True, eq=False)
class Delays:
    """How stale the reads were: the writes by others between an update's read and its write.

    Attributes
    ----------
    histogram : (max + 1,) int64
        ``histogram[d]`` updates had delay d. It is empty if no update ran under a schedule.
    """

    histogram: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, delays: Array) -> Self:
        """Count the delays of single updates."""
        return cls(np.bincount(delays))

    @property
    def count(self) -> int:
        """The number of updates."""
        return int(self.histogram.sum())

    @property
    def mean(self) -> float:
        """The mean delay, in updates."""
        return float(self.histogram @ np.arange(self.histogram.size)) / max(self.count, 1)

    @property
    def max(self) -> int:
        """The longest delay, in updates."""
        return max(self.histogram.size - 1, 0)

    def __add__(self, other: "Delays") -> "Delays":
        shorter, longer = sorted((self.histogram, other.histogram), key=len)
        total = longer.copy()
        total[: shorter.size] += shorter
        return Delays(total)

    def __repr__(self) -> str:
        return f"Delays(mean={self.mean:.3g}, max={self.max})"


class History(dict[str, Array]):
    """One array per quantity, with one entry per check; ``pandas.DataFrame`` accepts it.

    Every run has "epoch", "time" (seconds), "objective" and "residual", and a method may add
    more. Virtual workers add "virtual_time". ``history.objective`` is ``history["objective"]``.
    """

    @classmethod
    def of(cls, rows: list[dict[str, float]]) -> Self:
        """Turn one row per check into columns, with NaN where a row has no entry."""
        names = dict.fromkeys(name for row in rows for name in row)
        return cls({name: np.array([row.get(name, np.nan) for row in rows]) for name in names})

    def rows(self) -> list[dict[str, float]]:
        """Return one row per check."""
        columns = [column.tolist() for column in self.values()]
        return [dict(zip(self, row, strict=True)) for row in zip(*columns, strict=True)]

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"the history has no {name!r}; it has {', '.join(self)}")
        return self[name]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `solve`. Pass it as ``x0`` to go on from it.

    Attributes
    ----------
    x
        The solution, one array per block.
    y
        The multipliers of the constraint, or None if there is none.
    status
        "converged", "max_epochs", "time_limit", "stopped", "diverged", "infeasible", or
        "unbounded" if the objective falls without end or never reaches its infimum.
    objective, residual
        The objective and the scale-free optimality residual, recomputed from ``x`` and the data.
    epochs
        The work done. An epoch is as many block updates as there are blocks.
    history
        The state at each check.
    delays
        The measured staleness of the reads.
    trace
        The record kept by ``LockFree(record=True)`` or ``Workers(record=True)``, or None.
    workers
        The threads that the solve was allowed.
    tuning
        The parameters that the method adapted, such as "rho".
    method
        The repr of the method that ran. It is empty in a result saved without one.
    """

    x: list[Array]
    y: Array | None
    status: Status
    objective: float
    residual: float
    epochs: int
    history: History
    delays: Delays
    trace: Trace | None = None
    workers: int = 1
    tuning: Mapping[str, float] = field(default_factory=dict)
    method: str = ""

    def save(self, path: archive.Location) -> None:
        """Write the result and its trace to one .npz file, atomically. `load` reads it back."""
        archive.write(path, self._as_tree())

    def _as_tree(self) -> archive.Tree:
        # Readers refuse an unknown entry inside "result" and ignore one beside it, so there
        # the method leaves the format's version as it is.
        saved = vars(self) | {"method": None}
        tree: archive.Tree = {"kind": "result", "result": saved, "method": self.method}
        if self.trace is not None:
            saved["trace"] = self.trace._events()
            tree["decisions"] = self.trace.decisions
        return tree

    @classmethod
    def _from_tree(cls, tree: archive.Tree) -> Self:
        saved = tree["result"]
        parts: archive.Tree = {
            "x": archive.as_list(saved["x"]),
            "y": saved.get("y"),
            "history": History(saved.get("history", {})),
            "delays": Delays(**saved["delays"]),
            "method": tree.get("method", ""),
        }
        if "trace" in saved:
            parts["trace"] = Trace._from_tree(saved["trace"], tree.get("decisions", {}))
        return cls(**saved | parts)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, objective={self.objective:.9g}, "
            f"residual={self.residual:.2e}, epochs={self.epochs}, delays={self.delays})"
        )
