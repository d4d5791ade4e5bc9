"""Asynchronous coordinate updates of a fixed-point iteration."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from asyncprox import checks
from asyncprox.engine.order import ORDERS, Order
from asyncprox.engine.protocol import Context, Method, Run
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.methods import arock as kernels
from asyncprox.kernels.models.interface import BlockModel
from asyncprox.kernels.schedules.updates import STAGE
from asyncprox.methods.balanced_alm import BalancedALM
from asyncprox.methods.descent_runs import start_descent
from asyncprox.methods.sapalm import SAPALM
from asyncprox.models.constrained.splitting import SplittingRun
from asyncprox.models.fixed_point import FixedPointRun
from asyncprox.problems.composite import Composite
from asyncprox.problems.constrained import Constrained, require_constrained
from asyncprox.problems.fixed_point import FixedPoint

_MARGIN = 0.9  # of the theorem's bound on η, which is strict


@dataclass(frozen=True)
class ARock(Method):
    """Lock-free updates toward x = T(x), for `FixedPoint`, `Composite` and `Constrained`.

    Each worker draws one of the m blocks, reads a possibly stale x̂ and sets

        xⱼ ← xⱼ − η (x̂ − T(x̂))ⱼ.

    If T is nonexpansive and has a fixed point, no delay exceeds τ, and η < 1 / (1 + 2τ/√m), this
    converges almost surely. Nothing is added to it, and nothing adapts.

    On a `Composite`, T is the proximal gradient step of length 1/L, for the constant L of the whole
    gradient. On a `Constrained`, T is Douglas–Rachford's reflection in the constraint and then in
    the objective, so that η = ½ is their method. That takes one factorisation of AAᵀ.

    Parameters
    ----------
    step
        η. By default 0.9 / (1 + 2τ/√m), and at most ½ on a `Constrained`. τ is the schedule's
        bound on the delay. If it has none, τ is the number of other workers, or an update's own
        delay where that is longer.
    order
        "random" (independent draws, as the proof needs), "shuffle" or "cyclic".
    rho
        On a `Constrained`, the inverse of the proximal step. By default, what the data suggest.

    References
    ----------
    Peng, Xu, Yan and Yin, "ARock: an algorithmic framework for asynchronous parallel coordinate
    updates", 2016.
    """

    step: float | None = None
    _: KW_ONLY
    order: Order = "random"
    rho: float | None = None

    asynchronous: ClassVar[bool] = True
    default_epochs: ClassVar[int] = 200_000

    def __post_init__(self) -> None:
        checks.choice("order", self.order, ORDERS)
        for name in ("step", "rho"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), strict=True)

    def start(self, problem: Any, context: Context) -> Run:
        def bind(model: BlockModel, blocks: int, gamma: float = 1.0) -> Closure:
            per_delay = 2 / math.sqrt(blocks)
            # A reflection does not contract, and its mean with the identity contracts the most.
            most = 0.5 if isinstance(problem, Constrained) else 1.0
            proved = _MARGIN / (1 + per_delay * context.executor.delay_bound)
            method = kernels.Relaxation(
                model=model,
                gamma=gamma,
                eta=self.step or min(proved, most),
                undelayed=math.inf if self.step else _MARGIN,
                per_delay=per_delay,
            )
            return STAGE.bind(kernels.propose, method)

        if isinstance(problem, Constrained):
            require_constrained(problem, "ARock")
            if problem.smooth is not None:
                raise ValueError("ARock cannot handle a smooth term that couples blocks; use BSUMM")
            settings = BalancedALM(rho=self.rho, adaptive=False)  # its synchronous form
            return SplittingRun(problem, settings, context, self.order, bind)
        if self.rho is not None:
            raise ValueError(f"rho is for a Constrained problem, not a {type(problem).__name__}")
        if isinstance(problem, FixedPoint):
            return FixedPointRun(problem, context, self.order, bind)
        if not isinstance(problem, Composite):
            raise TypeError(
                "ARock needs a FixedPoint, Composite or Constrained problem, not a "
                f"{type(problem).__name__}; use SAPALM"
            )
        gamma = 1 / (problem.smooth.lipschitz or 1.0)
        plain = SAPALM.published(order=self.order, step=1.0, step_rule="ignore").descent()
        descent = dataclasses.replace(
            plain,
            update=lambda blocks, _: blocks.stages(bind(blocks.model, len(blocks.shapes), gamma)),
        )
        return start_descent(problem, descent, context)

    def useful_workers(self, problem: Any) -> int:
        workers = super().useful_workers(problem)  # an idle one would only shorten the step
        if isinstance(problem, FixedPoint):
            return min(workers, problem.starts.size - 1)
        return min(workers, len(problem.blocks)) if isinstance(problem, Constrained) else workers
