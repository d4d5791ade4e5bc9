"""All that the traces of earlier releases need in order to replay.

A trace names the revision of the methods that recorded it. A method whose arithmetic has changed
since then asks `Executor.revision` what to do. A choice that goes through `Executor.decide` needs
no entry here: from revision 3 on, the trace holds it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from asyncprox.engine.trace import Trace

# Revision 2 stopped sharing sweeps if, over so many entries, the helpers added under the first
# share to the caller's updates, or if under the second share were stale and the caller's own share
# was over the third.
_TRIAL_ENTRIES = 1 << 22
_LEAST_HELP, _LEAST_STALE, _SLOW_CALLER = 0.45, 0.25, 0.15


class SharingRules:
    """The choices of revision 2 in lock-free coordinate descent, worked out from its trace.

    Attributes
    ----------
    per_worker
        The fewest buckets for each worker, which was raised after a few long delays.
    """

    def __init__(self, trace: Trace) -> None:
        self.per_worker = 2
        self._trace = trace
        self._helped = True
        self._swept = self._by_caller = self._stale = 0.0

    def note_batch(self, rows: slice, workers: int, entries: int, opens_round: bool) -> bool:
        """Take in the updates of one partition, and tell whether the round's sharing went on."""
        delays = self._trace.delay[rows]
        self._helped |= opens_round
        if delays.any():
            self.per_worker = 8 if delays @ delays > 2 * workers * delays.sum() else 2
        if delays.size:
            self._swept += entries
            self._by_caller += entries * (self._trace.worker[rows] == 0).sum() / delays.size
            self._stale += entries * (delays > 0).sum() / delays.size
        if self._swept >= _TRIAL_ENTRIES:
            own = self._by_caller / self._swept
            took_turns = self._stale / self._swept < _LEAST_STALE and own > _SLOW_CALLER
            self._helped &= not (took_turns or 1 - own < _LEAST_HELP * own)
            self._swept = self._by_caller = self._stale = 0.0
        return self._helped

    def refines(self, sweeps: int, age: int) -> bool:
        """Tell whether the largest moves were refined, after so many sweeps of a round."""
        return max(sweeps, age) >= 4


@dataclass(frozen=True, kw_only=True)
class Revision:
    """What the methods of one revision do. The defaults are the latest one's."""

    #: Lock-free workers share the sweeps of a composite problem in buckets.
    shares_sweeps: bool = True
    #: The history of virtual workers has their simulated time.
    keeps_virtual_time: bool = True
    #: Makes the rules for sharing sweeps, if the trace does not hold their outcome.
    sharing_rules: Callable[[], SharingRules | None] = lambda: None

    #: Workers share a few copies of a large factor, instead of each reading its own.
    shares_factor_copies: bool = True

    #: A factorisation's first factor may get momentum of its own.
    first_factor_momentum: bool = True
    #: A factorisation's start does not take gaps for zeros, wasted components are replaced, and
    #: checks look more closely at a fit with huge components.
    uses_every_component: bool = True
    #: In completion X reads Y's momentum, and rows under a ridge move by conjugate gradients.
    accelerated_completion: bool = True

    #: Slow descent is finished by `certificates.search`, not by the face or Krylov polish alone.
    newton_search: bool = True
    #: `AsyncPDMM` takes back the rises of ρ when it backs off.
    undoes_rises: bool = True
    #: Its safeguard counts only two best states in a row as progress.
    confirms_progress: bool = True
    #: Where nothing adapts, it recomputes its residual at fixed epochs instead of at checks.
    plain_pdmm_ignores_checks: bool = True

    #: Sparse PCA runs as in `models/sparse_pca/released.py`, which this layer may not import.
    sparse_pca_trials: bool = False

    #: Fields of `Descent`, with the values that they had whatever the user asked for.
    descent_settings: Mapping[str, Any] = field(default_factory=dict)


LATEST = Revision()

# Release 3796094.
_SECOND = replace(
    LATEST,
    keeps_virtual_time=False,
    descent_settings={"global_lipschitz": False, "controlled": False, "grouped_sweeps": False},
    uses_every_component=False,
    accelerated_completion=False,
    newton_search=False,
    undoes_rises=False,
    confirms_progress=False,
    plain_pdmm_ignores_checks=False,
    sparse_pca_trials=True,
)

# Release 21fb20e.
_FIRST = replace(
    _SECOND,
    shares_sweeps=False,
    shares_factor_copies=False,
    first_factor_momentum=False,
    descent_settings={
        **_SECOND.descent_settings,
        "polish": False,
        "continuation": False,
        "stratified": False,
        "local_lipschitz": False,
        "limit_momentum": False,
    },
)

REVISIONS = {1: _FIRST, 2: _SECOND, 3: LATEST}


def revision_of(trace: Trace) -> Revision:
    """Return what the methods did in a recorded run."""
    revision = REVISIONS[trace.revision]
    if revision is _SECOND:
        return replace(revision, sharing_rules=partial(SharingRules, trace))
    return revision


def infer_decision(name: str, proposal: float, trace: Trace, batches_played: int) -> float:
    """Return a decision that the trace does not hold: as its updates show it, or as proposed."""
    if name == "has_help":
        return _had_help(trace, batches_played)
    if name == "bucket_updates":
        return trace.batches[batches_played : batches_played + 1, 0].sum()
    if name == "buckets":  # a run without them soon updates a block of a higher number
        first_batch = trace.block[: trace.batches[:1, 1].sum()]
        return proposal if (first_batch < proposal).all() else 0
    if name == "expected_delay":  # revision 1 set no limit on the workers that update at once
        limited = (trace.worker[trace.delay > 0] <= proposal).all()
        return proposal if limited else trace.workers - 1
    return proposal


def _had_help(trace: Trace, batches_played: int) -> bool:
    """Tell whether the next batch has many blocks. Without help there is one update an epoch."""
    first = trace.batches[:batches_played, 1].sum()
    asked, done, _ = trace.batches[batches_played : batches_played + 1].sum(axis=0)
    return bool(asked > max(trace.check_every, 1) or trace.block[first : first + done].any())
