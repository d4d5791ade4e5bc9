"""The parallel direction method of multipliers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.order import DRAWN_AT_ONCE, ORDERS, BlockOrder, Order
from asyncprox.engine.protocol import Context, Run
from asyncprox.engine.result import Status
from asyncprox.errors import warn
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import ROOT_ROUNDING
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State
from asyncprox.prox.parameters import bounded, one_each


@dataclass(frozen=True)
class PDMM(LagrangianMethod):
    """Synchronous iterations of k out of J blocks, for `Constrained`.

    With L(x, y) = objective + ⟨y, r⟩ + ρ‖r‖²/2 and r = Ax − b, an iteration sets, in parallel for
    its blocks j and then for each row i,

        xⱼ ← argmin L(x, ŷ),   yᵢ ← yᵢ + τᵢρrᵢ,   ŷᵢ = yᵢ − νᵢρrᵢ.

    An update with no closed form and no cached factorisation is linearised. An epoch is J/k
    iterations. With the default τ, ν and order, the method converges on every convex problem.

    Parameters
    ----------
    k
        The blocks in an iteration. None is all.
    tau, nu
        A number, or one for each row. By default τᵢ = k / (kᵢ(2J − k)) and νᵢ = 1 − 1/kᵢ, where
        kᵢ is the smaller of k and the number of blocks with an entry in row i.
    order
        "random" draws each iteration afresh, "shuffle" cuts a new permutation into iterations each
        epoch, and "cyclic" takes the blocks in turn, which may diverge.
    inflation, proximal
        Each a number or one per block. They add the proximal term
        (inflation − 1)·ρ‖AⱼΔxⱼ‖²/2 + proximal·‖Δxⱼ‖²/2.
    rho, adaptive, equilibrate, linearize
        As for `ADMM`.

    References
    ----------
    Wang, Banerjee and Luo, "Parallel direction method of multipliers", 2014.
    """

    k: int | None = None
    tau: Any = None
    nu: Any = None
    order: Order = "random"
    inflation: Any = 1.0
    proximal: Any = 0.0
    linearize: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k is not None:
            checks.integer("k", self.k, 1)
        if self.tau is not None:
            bounded("tau", self.tau, strict=True, ndim=1)
        if self.nu is not None and np.any(bounded("nu", self.nu, ndim=1) >= 1):
            raise ValueError(f"nu must be below 1, not {np.max(self.nu)}")
        checks.choice("order", self.order, ORDERS)
        bounded("inflation", self.inflation, 1.0, ndim=1)
        bounded("proximal", self.proximal, ndim=1)

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem)
        k = self.k or len(problem.blocks)
        if k > len(problem.blocks):
            raise ValueError(f"k is {k}, but the problem has {len(problem.blocks)} blocks")
        tau, nu = self._dual_steps(k, len(problem.blocks), problem.stack.degrees())
        state = State(
            problem,
            context,
            equilibrate=self.equilibrate,
            linearize=self.linearize,
            inflation=self.inflation,
            proximal=self.proximal,
        )
        state.frame.tau[:], state.frame.nu[:] = tau, nu
        return _Run(self, state, context, k)

    def _dual_steps(self, k: int, blocks: int, degrees: Array) -> tuple[Array, Array]:
        active = np.clip(degrees, 1, k)
        safe_tau = k / (active * (2 * blocks - k))
        safe_nu = 1 - 1 / active
        tau = safe_tau if self.tau is None else one_each("tau", self.tau, degrees.size, "rows")
        nu = safe_nu if self.nu is None else one_each("nu", self.nu, degrees.size, "rows")
        damped = np.any(self.proximal) or np.any(np.greater(self.inflation, 1))
        if not damped and np.any(
            (tau > safe_tau * (1 + ROOT_ROUNDING)) | (nu < safe_nu - ROOT_ROUNDING)
        ):
            warn("tau is larger or nu smaller than PDMM's proof allows, so it may diverge")
        return tau, nu


class _IterationOrder(BlockOrder):
    """A sequence of blocks in which each run of k is an iteration without repeats."""

    def __init__(self, order: Order, blocks: int, k: int, seed: int) -> None:
        super().__init__(order, blocks, seed)
        self._k = k

    def _draw(self) -> Array:
        blocks, k = self._blocks, self._k
        if self._order == "cyclic":
            return super()._draw()
        if self._order == "shuffle":
            return super()._draw().reshape(-1, blocks)[:, : blocks - blocks % k].ravel()
        iterations = -(-DRAWN_AT_ONCE // k)
        if k * k > blocks:  # most independent draws would hold a repeat
            return self._rng.random((iterations, blocks)).argpartition(k - 1)[:, :k].ravel()
        drawn = np.sort(self._rng.integers(blocks, size=(iterations, k)))
        return drawn[np.diff(drawn).all(axis=1)].ravel()


class _Run(LagrangianRun):
    def __init__(self, method: PDMM, state: State, context: Context, k: int) -> None:
        super().__init__(method, state, context)
        self._k = k
        self._blocks = len(state.problem.blocks)
        self._order = _IterationOrder(method.order, self._blocks, k, context.seed)
        if k == self._blocks:
            self.plan = state.rounds(np.arange(k))

    def iterate(self, epochs: int) -> float:
        k, order, state = self._k, self._order, self.state
        if k == self._blocks:
            return super().iterate(epochs)
        goal = (self.epochs + epochs) * self._blocks
        # Iterations are planned a few at a time, which bounds a plan's memory.
        most = max(1, PANEL_ENTRIES * self._blocks // (k * len(state.problem.stack.cuts)))
        while order.taken < goal:
            iterations = min(-((order.taken - goal) // k), most)
            share = state.rounds(order.peek(iterations * k).reshape(iterations, k)).run(state.pool)
            order.skip(int(share * iterations) * k)
            if share < 1:
                return max(order.taken / self._blocks - self.epochs, 0.0)
        return epochs

    def advice(self, status: Status) -> str:
        if status != "diverged":
            return ""
        return f"PDMM is safe with its default tau, nu and order. {super().advice(status)}"
