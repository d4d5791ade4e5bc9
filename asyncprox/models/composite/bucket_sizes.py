"""How many buckets a shared sweep has, and how many workers, by what the last sweeps measured.

Every choice follows from the updates' conflicts, delays and slots, so a replay repeats it.
"""

from typing import NamedTuple

_LEAST_ENTRIES = 1 << 14  # of a bucket: some 30 µs of work, which hides the cost of a ticket
#: A coarse bucket holds this many entries for each sample. Copying and merging the derivatives
#: cost as much as one entry a sample, which is also the least that a bucket holds.
_COARSE_SIZE = 8
#: A fine bucket holds at least so many, since conflicts also cost it sweeps.
_FINE_SIZE = 2
#: With more than two workers it holds so many, or they would queue for the merge.
_CROWD_SIZE = 3
#: Buckets for each worker. Two keep all busy. Where columns are correlated, momentum is stable
#: only if few of their pairs are ever swept at once: on text, eight were the fewest that held.
_COARSE, _FINE = 2, 8
#: Shares of their moves that writes lose to conflicts. With two workers, independent columns lose
#: about 0.01 in coarse buckets and none in fine ones. Text loses 0.1 even in fine ones, and from
#: a quarter on momentum fails so often that fewer workers are faster.
_NO_LOSS, _SOME_LOSS, _MUCH_LOSS, _RUINOUS_LOSS = 0.004, 0.04, 0.12, 0.25
_MEMORY = 8  # sweeps that the loss is averaged over: one alone has too few writes to tell
_PATIENCE = 3  # ruinous deals in a row that cost a third of the workers: one alone may be chance
#: Sharing costs about this much in copies and further sweeps, so the other workers must add more
#: to what the caller's thread does.
_LEAST_HELP = 0.45
_TRIAL_ENTRIES = 1 << 22  # swept before their help is judged: several of a scheduler's time slices
_FIRST_REST = 3  # rounds without them, after which they are tried again; doubled each time


class Tally(NamedTuple):
    """Sums over the writes of one deal, in the order of `BucketState.tally`."""

    writes: float
    by_caller: float  # those of slot 0, which sweeps alone when the others do not help
    lost: float
    delays: float
    squared_delays: float


class BucketSizes:
    """Adapts the buckets of one solve.

    Attributes
    ----------
    resting
        The rounds for which one worker is to sweep alone, since the others are too slow to help.
    """

    def __init__(self, workers: int) -> None:
        self._workers, self._per_worker = workers, _COARSE
        self._loss, self._ruinous_deals = _SOME_LOSS / 2, 0
        self._by_caller = self._by_others = 0.0  # entries swept since the last judgement
        self.resting, self._next_rest = 0, _FIRST_REST

    def plan(self, entries: int, samples: int, pieces: int) -> tuple[int, int]:
        """Return how many buckets to deal, and how many workers may sweep them at once."""
        least = max(samples, _LEAST_ENTRIES)
        smallest = _FINE_SIZE * least if self._per_worker == _FINE else least
        most = min(entries // smallest, pieces // 2)
        pair = 2 if most >= max(self._per_worker, 2 * _COARSE) else 1  # two do with half as many
        crowd = min(most, entries // (_CROWD_SIZE * least)) // self._per_worker
        workers = min(self._workers, max(pair, crowd))
        count = max(entries // (_COARSE_SIZE * least), self._per_worker * workers)
        if self._per_worker < _FINE:  # mild losses cost less than the copies of small buckets
            count = min(count, max(entries // (_CROWD_SIZE * least * workers), _COARSE) * workers)
        return max(min(count, most), 1), workers

    def learn(self, tally: Tally, workers: int, sweeps: int, entries: int) -> None:
        """Take in a deal of ``sweeps`` sweeps over so many entries."""
        if workers > 1 and tally.writes > 0:
            self._judge_help(tally.by_caller / tally.writes, sweeps * entries)
        if tally.delays > 0:
            self._loss += min(sweeps / _MEMORY, 1.0) * (tally.lost / tally.writes - self._loss)
            self._judge_conflicts(tally, workers)

    def _judge_help(self, callers_share: float, entries: int) -> None:
        self._by_caller += callers_share * entries
        self._by_others += (1.0 - callers_share) * entries
        if self._by_caller + self._by_others < _TRIAL_ENTRIES:
            return
        if self._by_others < _LEAST_HELP * self._by_caller:
            self.resting, self._next_rest = self._next_rest, 2 * self._next_rest
        else:
            self._next_rest = _FIRST_REST
        self._by_caller = self._by_others = 0.0

    def _judge_conflicts(self, tally: Tally, workers: int) -> None:
        # A straggler's delays are few and long, and its bucket must be back within a sweep.
        late = tally.squared_delays > 2 * workers * tally.delays
        if self._per_worker == _FINE and not late:
            ruinous = self._loss > _RUINOUS_LOSS
            self._ruinous_deals = self._ruinous_deals + 1 if ruinous else 0
            if self._ruinous_deals == _PATIENCE:
                self._workers, self._ruinous_deals = max(2 * workers // 3, 1), 0
        if late or self._loss > _MUCH_LOSS:
            self._per_worker = _FINE
        elif self._loss > _SOME_LOSS and self._per_worker < _FINE:
            self._per_worker, self._loss = 2 * self._per_worker, self._loss / 2
        elif self._loss < _NO_LOSS and tally.delays > tally.writes * (workers - 1) / 2:
            self._per_worker, self._loss = max(self._per_worker // 2, _COARSE), _SOME_LOSS / 2
