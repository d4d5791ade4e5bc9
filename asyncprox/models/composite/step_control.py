"""How long the steps of a round are, and how hard its updates work."""

import numpy as np

from asyncprox.acceleration.safeguard import Backoff
from asyncprox.engine.protocol import Context
from asyncprox.kernels.models.composite.sweeps import Effort
from asyncprox.kernels.rounding import RANK_ROUNDING
from asyncprox.models.composite.subproblem import Settings, Subproblem
from asyncprox.models.descent import Descent, PublishedStep
from asyncprox.models.intervals import EPOCHS_PER_CHECK
from asyncprox.models.step_rules import SAFE_COUPLING

_UPDATE_WORK = 2e8  # the most for one update, so that Ctrl-C and the time limit stay prompt
_SINGLE_BLOCK_SWEEPS = 300  # at most, between checks: they stop by themselves when done
_COUPLED_SWEEPS = 4  # more would polish a block against a snapshot that others are changing
_ROW_COST = 2  # reading a sample by itself takes at least twice its share of a whole pass
_NEWTON_REDUCTION = 0.03  # of its first residual: solving a model further is lost on the next
_MOMENTUM_EPOCHS = 2  # of a round, since momentum acts between rounds
_LEAST_COUPLING_SHARE = 1 / 16  # of the first: any less changes the step too little to matter
# A failure costs a round, so the coupling rises fast and decays over hundreds of them. Momentum
# fails now and then even at a good step, so its failures count for less.
_AFTER_FAILURE, _AFTER_FAILED_MOMENTUM, _AFTER_SUCCESS = 2.5, 1.5, 0.997
# Newton's model is trusted nearly at once, and three or four successes undo one failure.
_FIRST_FLOOR, _FLOOR_GROWTH, _FLOOR_DECAY = 1e-3, 100.0, 0.25


class StepControl:
    """The settings that the kernels read, chosen anew for each round.

    Two of them back off after a round that increased the objective. An update of delay d takes
    1 / (1 + coupling·d) of the step. And each sample's loss is given at least a floor's share of
    its largest curvature: at 1 its model is an upper bound, and near 0 an update is Newton's.

    Attributes
    ----------
    plain
        Whether an update is one proximal gradient step on its whole block.
    usual_delay
        The mean delay of the last round that allowed any.
    step_fraction
        The shortest step in use, as a share of 1/L.
    may_increase_objective
        Whether the round may do so in a way that backing off can cure.
    safe_step
        Whether the round must do without all that could.
    extrapolates
        Whether momentum carries x on between rounds. A single block has its own, between sweeps.
    """

    def __init__(self, descent: Descent, blocks: int, context: Context, *, plain: bool) -> None:
        self._descent = descent
        self._blocks = blocks
        self._executor = context.executor
        self.plain = plain
        self.adaptive = descent.step_rule == "adaptive"
        self.usual_delay = float(context.executor.nominal_delay)
        self.step_fraction = 1.0
        self.may_increase_objective = self.safe_step = self.extrapolates = self.noisy = False
        self._coupling = Backoff(
            1 / blocks,
            _AFTER_FAILURE,
            _AFTER_SUCCESS,
            least=_LEAST_COUPLING_SHARE / blocks,
            most=SAFE_COUPLING,
        )
        self._floor = Backoff(
            _FIRST_FLOOR, _FLOOR_GROWTH, _FLOOR_DECAY, least=RANK_ROUNDING, most=1.0
        )
        self._epochs_per_check = 1  # more while minibatches make epochs cheap
        # PALM draws only the order of its sweeps, and repeats exactly even when given no seed.
        seed = 0 if descent.synchronous else context.seed
        self.stepping = descent.stepping(blocks, np.ones(1), seed)
        self.effort = Effort(
            sweeps=not plain,
            momentum=False,
            tolerance=0.0,
            reduction=0.0,
            curvature_floor=1.0,
            single_block=blocks == 1 and not plain,
            momentum_age=0,
        )

    def settings(self, shape: tuple[int, ...]) -> Settings:
        """Return what a subproblem needs of these settings, for an x of the given shape."""
        return Settings(self._descent, self.stepping, self.effort, shape)

    def interval(self) -> int:
        """Return the epochs of a round. Momentum wants them short, but a delay must fit in."""
        if self.effort.single_block:
            return self._epochs_per_check
        usual = _MOMENTUM_EPOCHS if self._descent.momentum else EPOCHS_PER_CHECK
        return max(usual, self._epochs_per_check, self._executor.nominal_delay // self._blocks + 1)

    def back_off(self, *, extrapolated: bool) -> None:
        """Answer a round that was undone. If momentum began it, that is the likely cause."""
        self._coupling.tighten(_AFTER_FAILED_MOMENTUM if extrapolated else None)
        if not extrapolated:
            self._floor.tighten()
            self.safe_step = True

    def relax(self, *, fell: bool) -> None:
        """Answer a round that was accepted. A safe step says nothing about the settings."""
        if fell and not self.safe_step:
            self._coupling.relax()
            self._floor.relax()
        self.safe_step = False

    def plan(self, subproblem: Subproblem, epoch: int, tolerance: float) -> None:
        """Set up a round whose sweeps may stop at a gradient mapping of length ``tolerance``."""
        descent = self._descent
        effort = self.effort
        self._plan_minibatches(subproblem, epoch)
        self._plan_steps(subproblem)
        accelerate = not (self.safe_step or self.noisy)
        newton = subproblem.model.loss is not None and not self.plain
        self.extrapolates = descent.momentum and accelerate and not effort.single_block
        effort.momentum = descent.momentum and accelerate and not self.plain
        effort.curvature_floor = self._floor.value if accelerate and newton else 1.0
        self.may_increase_objective = effort.momentum or effort.curvature_floor < 1.0
        if self.plain or descent.sweeps is not None:
            effort.sweeps = 0 if self.plain else descent.sweeps or 0
            return
        most = _SINGLE_BLOCK_SWEEPS if effort.single_block else _COUPLED_SWEEPS
        affordable = max(1, int(_UPDATE_WORK * self._blocks / subproblem.work))
        effort.sweeps = 1 if self.noisy else min(most, affordable)
        effort.tolerance = tolerance
        effort.reduction = _NEWTON_REDUCTION if newton else 0.0

    def samples_by_rows(self, subproblem: Subproblem, epoch: int) -> bool:
        """Tell whether minibatches are small enough to be read by rows, once for every block."""
        samples = subproblem.model.lines.shape[1]
        cheaper = _ROW_COST * self._batch(samples, epoch) * self._blocks < samples
        return cheaper and self._descent.stratified and subproblem.model.by_samples is not None

    def _batch(self, samples: int, epoch: int) -> float:
        return (self._descent.batch_size or samples) * (1.0 + epoch) ** self._descent.noise_decay

    def _plan_minibatches(self, subproblem: Subproblem, epoch: int) -> None:
        samples = subproblem.model.lines.shape[1]
        batch = self._batch(samples, epoch)
        self.noisy = self._descent.noise > 0 or batch < samples
        by_rows = self.samples_by_rows(subproblem, epoch)
        epochs_per_pass = samples / (batch * self._blocks)
        self._epochs_per_check = int(min(epochs_per_pass, 1.0 + epoch)) if by_rows else 1
        subproblem.choose_updates(by_rows=by_rows)

    def _plan_steps(self, subproblem: Subproblem) -> None:
        # Writes during the sweeps come too late to be measured, so expect the usual number.
        expected = 0.0 if self.plain or self.safe_step else self.usual_delay
        coupling = 1.0 if self.noisy else self._coupling.value  # noise hides a failure
        coupling *= not self.effort.single_block
        longest = max(self._executor.nominal_delay, self._executor.delays.max)
        self.stepping.by_delay = table = self._descent.steps(
            self._blocks,
            longest,
            lambda delays: 1.0 / (1.0 + coupling * np.maximum(delays, expected)),
        )
        shortest = table[: longest + 1].min()
        if isinstance(update := self._descent.update, PublishedStep):
            shortest *= update.shortening(subproblem.shared.curvature.min(), self._blocks, longest)
        self.step_fraction = min(shortest, 1.0) or self.step_fraction
