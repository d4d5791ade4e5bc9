"""What PALM and SAPALM share: their settings, and the run that suits each problem."""

from dataclasses import dataclass, replace
from typing import Any

from asyncprox import checks
from asyncprox.engine.protocol import WORK_PER_WORKER, Context, Executor, Method, Run
from asyncprox.models.completion import model as completion
from asyncprox.models.completion.run import start_completion
from asyncprox.models.composite.run import start_composite
from asyncprox.models.descent import Descent, PublishedStep
from asyncprox.models.multiblock import model as multiblock
from asyncprox.models.sparse_pca.setup import setup_for
from asyncprox.problems.base import DEFAULT_BLOCKS, Problem
from asyncprox.problems.composite import Composite
from asyncprox.problems.factorization import Factorization
from asyncprox.problems.multiblock import MultiBlock

#: The additions that are on unless ``sweeps`` is 0, when the caller leaves them at None.
_FOLLOW_SWEEPS = (
    "rescale",
    "mixed_precision",
    "repair_start",
    "reformulate",
    "polish",
    "continuation",
)


@dataclass(frozen=True, kw_only=True)
class BlockDescent(Method):
    """The arguments that `PALM` and `SAPALM` both take. `SAPALM` explains them."""

    momentum: bool = True
    sweeps: int | None = None
    working_set: bool = True
    step: float = 1.0
    rescale: bool | None = None
    mixed_precision: bool | None = None
    repair_start: bool | None = None
    reformulate: bool | None = None
    polish: bool | None = None
    continuation: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sweeps is not None:
            checks.integer("sweeps", self.sweeps)
        checks.number("step", self.step, strict=True)
        for name in _FOLLOW_SWEEPS:
            checks.choice(name, getattr(self, name), (None, True, False))

    def descent(self) -> Descent:
        """Return the settings as the models read them."""
        unset = {name: self.sweeps != 0 for name in _FOLLOW_SWEEPS if getattr(self, name) is None}
        settings: dict[str, Any] = vars(self) | unset
        plain = self.sweeps == 0 and not (self.momentum or self.working_set)
        return Descent(
            synchronous=not self.asynchronous, controlled=plain and self.asynchronous, **settings
        )

    def start(self, problem: Any, context: Context) -> Run:
        return start_descent(problem, self.descent(), context)

    def useful_workers(self, problem: Any) -> int:
        if isinstance(problem, Composite):  # no setting matters, and they take time to gather
            return super().useful_workers(problem)
        return useful_workers(problem, self.descent())


def start_descent(problem: Problem, descent: Descent, context: Context) -> Run:
    """Set up block descent, or say which methods can solve the problem instead."""
    descent = _under_schedule(problem, descent, context.executor)
    if isinstance(problem, Factorization) and problem.stored_only:
        return start_completion(problem, descent, context)
    if isinstance(problem, Factorization):
        return setup_for(problem, descent).start(context)
    if isinstance(problem, Composite):
        return start_composite(problem, descent, context)
    if isinstance(problem, MultiBlock):
        return multiblock.start_multiblock(problem, descent, context)
    raise TypeError(
        f"PALM, SAPALM and BlockMethod cannot solve a {type(problem).__name__} problem; use ADMM, "
        "PDMM or AsyncPDMM for a linear constraint, and ARock for a fixed point"
    )


def _under_schedule(problem: Problem, descent: Descent, executor: Executor) -> Descent:
    """Fill in the settings that follow from the problem and the schedule."""
    if earlier := executor.revision.descent_settings:
        descent = replace(descent, **earlier)
    if isinstance(problem, Factorization) and problem.tiles and not descent.synchronous:
        descent = replace(descent, tiles=problem.tiles, reformulate=False)  # which would recut it
    # Threads that are never stale have no delay to study, and are faster on fewer blocks.
    may_be_stale = executor.simulated or executor.nominal_delay > 0
    if descent.controlled and executor.decide("may_be_stale", may_be_stale):
        descent = replace(descent, fixed_blocks=DEFAULT_BLOCKS)
    takes_whole = descent.global_lipschitz and descent.step_rule == "worst_case"
    if takes_whole and descent.sweeps == 0 and (bound := executor.delay_bound):
        whole = problem.smooth.lipschitz if isinstance(problem, Composite) else None
        descent = replace(descent, step_rule="ignore", update=PublishedStep(bound, whole))
    return descent


def useful_workers(problem: Problem, descent: Descent) -> int:
    """Return how many workers block descent can keep busy."""
    if isinstance(problem, Factorization) and problem.stored_only:
        return completion.useful_workers(problem, descent)
    if isinstance(problem, Factorization):
        return setup_for(problem, descent).useful_workers()
    if isinstance(problem, MultiBlock):
        return multiblock.useful_workers(problem, descent)
    return max(1, int(problem.work // WORK_PER_WORKER))
