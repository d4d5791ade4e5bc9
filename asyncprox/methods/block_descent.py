"""What SAPALM and PALM share: proximal block descent on a `Factorization` or a `Composite`."""

from collections.abc import Callable
from dataclasses import dataclass

from asyncprox import checks
from asyncprox.engine.order import Order
from asyncprox.kernels.frames import Array
from asyncprox.kernels.stepping import Stepping
from asyncprox.methods.step_rules import StepRule, step_factors


@dataclass(frozen=True, kw_only=True)
class Descent:
    """The settings of a run. `SAPALM` explains them; the defaults here are PALM's."""

    synchronous: bool
    momentum: bool
    sweeps: int | None
    working_set: bool
    step: float
    order: Order = "cyclic"
    step_rule: StepRule = "ignore"
    warmup: int = 0
    noise: float = 0.0
    noise_decay: float = 1.0
    batch_size: int | None = None

    def steps(self, blocks: int, bound: int, adaptive: Callable[[Array], Array]) -> Array:
        """Tabulate `Stepping.by_delay`. The arguments are those of `step_factors`."""
        return self.step * step_factors(self.step_rule, blocks, bound, adaptive)

    def stepping(self, blocks: int, by_delay: Array, seed: int) -> Stepping:
        """Return these settings as the kernels read them."""
        return Stepping(
            by_delay=by_delay,
            noise=self.noise,
            decay=self.noise_decay,
            batch_size=self.batch_size or 0,
            blocks=blocks,
            seed=seed,
        )


def check_shared_settings(
    momentum: bool, sweeps: int | None, working_set: bool, step: float
) -> None:
    """Check the arguments that both methods take."""
    checks.choice("momentum", momentum, (True, False))
    checks.choice("working_set", working_set, (True, False))
    if sweeps is not None:
        checks.integer("sweeps", sweeps)
    checks.number("step", step, strict=True)
