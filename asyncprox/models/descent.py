"""What a method of block descent tells a model, and what the model gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from asyncprox.engine.order import Order
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.methods import palm, sapalm
from asyncprox.kernels.methods.stepping import Stepping
from asyncprox.kernels.models.interface import BLOCK_PROX, LIPSCHITZ, VIEW, BlockModel
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.models.step_rules import StepRule, step_factors


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """A block model, with the sizes that a method needs to bind its update to it."""

    model: BlockModel
    shapes: Array  # (blocks, 2) the shape in which the model shows each block
    samples: Array  # (blocks,) the terms in each block's gradient
    slots: int
    vector: Array | bool = False  # (blocks,) whether the user knows the block as a vector
    transposed: Array | bool = False  # (blocks,) or as the transpose of what the model shows
    #: For a model whose gradient has no global constant: returns each block's constant now, and
    #: the edges of the runs of blocks whose joint constant is the largest of theirs.
    constants: Callable[[], tuple[Array, Array]] | None = None

    def stages(self, propose: Closure, **others: Closure) -> Stages:
        """Return the stages of an update: the model's own, but for ``propose`` and ``others``."""
        own = {"read": self.model.read, "prepare": self.model.linearise, "write": self.model.commit}
        return Stages(propose=propose, **own | others)


def bind_model(frame: Frame, module: ModuleType, **others: Callable[..., None]) -> BlockModel:
    """Bind a module's kernels that are named after the fields of `BlockModel`, or ``others``."""
    interfaces = dict.fromkeys(("read", "linearise", "stage", "commit"), STAGE)
    interfaces |= dict.fromkeys(("stale", "gradient", "current"), VIEW)
    interfaces |= {"lipschitz": LIPSCHITZ, "prox": BLOCK_PROX}
    kernels = vars(module) | others
    return BlockModel(
        **{name: kind.bind(kernels[name], frame) for name, kind in interfaces.items()}
    )


def proximal_gradient(blocks: Blocks, stepping: Stepping) -> Stages:
    """Bind the step of length 1/Lⱼ, or the fraction of it that ``stepping`` says."""
    return blocks.stages(STAGE.bind(palm.propose, _plain_step(blocks, stepping)))


def _plain_step(blocks: Blocks, stepping: Stepping) -> palm.ProximalGradient:
    return palm.ProximalGradient(model=blocks.model, stepping=stepping, samples=blocks.samples)


@dataclass(frozen=True)
class PublishedStep:
    """The update of `SAPALM.published`, whose step has length 1/(Lⱼ + 2Lτ/√m).

    τ is ``delay_bound``, or an update's own delay where that is longer. L is ``lipschitz``, or
    with None an estimate at each read.
    """

    delay_bound: int
    lipschitz: float | None

    def __call__(self, blocks: Blocks, stepping: Stepping) -> Stages:
        constants, parts = blocks.constants() if blocks.constants else (np.empty(0), np.arange(0))
        method = sapalm.PublishedStep(
            plain=_plain_step(blocks, stepping),
            delay_bound=self.delay_bound,
            whole=np.full((blocks.slots, STRIDE), self.lipschitz or 0.0),
            constants=constants,
            parts=parts,
        )
        names = ("propose", "read", "write") if blocks.constants else ("propose",)
        return blocks.stages(**{name: STAGE.bind(getattr(sapalm, name), method) for name in names})

    def shortening(self, constant: float, blocks: int, delay: int) -> float:
        """Return the step of a block with this ``constant``, as a share of 1/``constant``."""
        weight = sapalm.delay_weight(max(self.delay_bound, delay), blocks)
        return constant / (constant + weight * max(self.lipschitz or 0.0, constant))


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
    rescale: bool = True
    mixed_precision: bool = True
    repair_start: bool = True
    reformulate: bool = True
    polish: bool = True
    continuation: bool = True
    global_lipschitz: bool = False
    #: Whether nothing but the delay may change with the delay, and checks must only look.
    controlled: bool = False
    #: About how many blocks to cut a problem into, if that must not follow the schedule.
    fixed_blocks: int | None = None
    #: Those of a `Factorization`, if it names them.
    tiles: tuple[int, int] | None = None
    # No argument turns off these, which only the replay of an old trace does without.
    stratified: bool = True
    local_lipschitz: bool = True
    limit_momentum: bool = True
    grouped_sweeps: bool = True
    #: The update of a block, wherever the model's own block solver is not used.
    update: Callable[[Blocks, Stepping], Stages] = proximal_gradient

    @property
    def repeatable(self) -> bool:
        """Whether `update` may be run twice for one ticket. The user's own may keep a memory."""
        return self.update is proximal_gradient or isinstance(self.update, PublishedStep)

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
            stratified=self.stratified,
            blocks=blocks,
            seed=seed,
        )
