"""Stochastic asynchronous PALM."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from asyncprox import checks
from asyncprox.engine.order import ORDERS, Order
from asyncprox.methods.descent_runs import BlockDescent
from asyncprox.models.step_rules import StepRule, check_step_rule


@dataclass(frozen=True, kw_only=True)
class SAPALM(BlockDescent):
    """Lock-free proximal block descent, for `Composite`, `Factorization` and `MultiBlock`.

    To minimise f(x) + Σ rⱼ(xⱼ), each worker takes a block j, reads a possibly stale x̂ and sets

        xⱼ ← prox_{γ rⱼ}(xⱼ − γ (∇ⱼf(x̂) + ν)),   γ = step · rule(delay) / (cₖ Lⱼ),

    where Lⱼ is the Lipschitz constant of ∇ⱼf and ν is noise. The blocks of a factorisation are
    tiles of rows of the left factor and of columns of the right one. `published` gives this
    iteration, with the step that its proof needs.

    The defaults run something faster, whose convergence is tested and not proved. Blocks are
    taken in cyclic order, with momentum. Where the terms separate, an update replaces the step
    above by several sweeps of coordinate descent on its read. The step shrinks with the measured
    delay. If the objective has risen at a check, momentum restarts, and in most problems the
    epochs since the last check are undone and later steps are shorter. A `Composite` is solved on
    a working set and finished by Newton steps; if it is large and has no ``blocks``, the workers
    share out the sweeps of one block. A `MultiBlock` has no sweeps.

    Parameters
    ----------
    order
        "cyclic", "shuffle" (a new permutation each epoch) or "random" (independent draws).
    momentum
        Extrapolate along the last move, and restart when that stops paying.
    sweeps
        Passes of proximal coordinate descent within a block, on one read of the other blocks.
        None chooses. 0 takes the plain step above, and turns off each addition
        from ``rescale`` on that is left at None.
    working_set
        For a `Composite`, work only on the pieces of x that are non-zero or about to move.
    warmup
        Epochs without stale reads at the start of a `Factorization` or a `MultiBlock`, which keep
        it out of poor local minima.
    step
        The step as a fraction of 1/Lⱼ.
    step_rule
        How the step shrinks with delay: "adaptive" follows each update's measured delay,
        "worst_case" is 1 / (1 + 2τ/√m) for m blocks and the longest delay τ, "ignore" is 1, and
        a function ``rule(delay, blocks)`` gives your own factor.
    global_lipschitz
        With "worst_case" and ``sweeps=0``, take the paper's γ = step / (cₖ (Lⱼ + 2Lτ/√m)). L is the
        constant of the whole gradient, or an estimate at each read where there is none. τ is the
        bound that the schedule declares. Without one it is the number of other workers, or an
        update's own delay where that is longer.
    noise
        The standard deviation of Gaussian noise added to each entry of the gradient in epoch 1.
    batch_size
        Estimate each gradient from this many sampled terms of f in epoch 1. None uses them all.
    noise_decay
        The exponent α. In epoch k the noise's variance has fallen, and the batch has grown, by
        k^α. If α > 1 the noise is summable and cₖ = 1; otherwise cₖ = k^(1−α).
    rescale
        Change the scale of the unknowns inside the solve, where that speeds it up. A
        factorisation moves each component's scale to the factor on which it costs least, and the
        step on a `smooth.Custom` follows its curvature where the given bound is loose.
    mixed_precision
        Multiply large data in float32 until its rounding might show.
    repair_start
        Replace the zero or huge components of a factorisation's start, and any that later vanish
        or repeat another.
    reformulate
        Solve an equivalent, easier problem where one is known, as for sparse PCA and, under
        `PALM`, a loss on a dense matrix.
    polish
        Take a Newton step on the unknowns that are free to move, once the updates slow down.
    continuation
        For a wide `Composite` with a very weak penalty, solve for stronger penalties first.

    References
    ----------
    Davis, Edmunds and Udell, "The sound of APALM clapping", 2016.
    """

    order: Order = "cyclic"
    warmup: int = 5
    step_rule: StepRule = "adaptive"
    noise: float = 0.0
    batch_size: int | None = None
    noise_decay: float = 1.5
    global_lipschitz: bool = False

    asynchronous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("order", self.order, ORDERS)
        checks.integer("warmup", self.warmup)
        check_step_rule(self.step_rule)
        checks.number("noise", self.noise)
        checks.number("noise_decay", self.noise_decay, strict=True)
        if self.batch_size is not None:
            checks.integer("batch_size", self.batch_size, 1)

    @classmethod
    def published(cls, **changes: Any) -> Self:
        """Return the paper's iteration, with none of our additions but the ``changes`` given.

        Its blocks do not depend on the delay, nor its iterates on the checks. A ``step_rule``
        among the changes replaces the paper's step, and so turns off ``global_lipschitz``.
        """
        plain = {"momentum": False, "sweeps": 0, "working_set": False, "warmup": 0}
        proved = {"order": "random", "step": 0.9, "step_rule": "worst_case"}
        return cls(**{**plain, **proved, "global_lipschitz": "step_rule" not in changes, **changes})
