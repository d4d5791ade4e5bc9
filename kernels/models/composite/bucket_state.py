"""What the workers of lock-free coordinate descent share."""

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.models.composite.partitions import Findings, Partition
from asyncprox.kernels.models.composite.sweeps import Sweeps


class Progress(Frame):
    """How the sweeps are going. Only the holder of the lock changes it."""

    due: int  # writes until the sweep ends
    left: int  # sweeps of this partition after it
    merges_begun: int
    stale: bool  # whether any update on this partition had a delay
    momentum_age: int  # sweeps since momentum restarted
    weight: float  # of the last extrapolation
    longest: float  # the last sweep's longest gradient mapping
    first_longest: float  # that of the round's first sweep
    least_gain: float  # of a sweep since then, with each step judged against its own read


class BucketState(Frame):
    """One model of f, and x on its way to the minimum. Fields from ``found`` on are by slot."""

    solver: Sweeps
    progress: Progress
    lock: Array  # (1,) as are the next three
    sweeps: Array  # of this round so far
    merges_ended: Array
    lost: Array  # the sum of the shares of their moves that this partition's writes gave up
    partition: Partition
    steps: Array  # (pieces,) before damping
    inverse_weights: Array  # of the solver's in slot 0, which all slots use
    derivatives: Array  # flat: of the model at x
    earlier: Array  # and where the last sweep ended, which is the solver's behind in slot 0
    found: Findings
    own_behind: Array  # (slots, x.size) that point, as each update read it
    visited: Array  # how many pieces the update visits
    sweeps_seen: Array  # at its read
    writes_seen: Array  # to its bucket, likewise
    share: Array  # of its move that was written


@kernel
def last_point(buckets: BucketState) -> Array:
    """Return x, flat, as it was when the last sweep ended."""
    return buckets.solver.behind[0].ravel()


@kernel
def model_scale(solver: Sweeps) -> float:
    """Return the model's curvature where the weights are 1."""
    return solver.lipschitz / solver.shared.stepping.by_delay[0]
