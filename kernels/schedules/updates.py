"""An asynchronous block update, as the stages that a schedule calls."""

from numba import types

from asyncprox.kernels.closures import Closure, Interface
from asyncprox.kernels.frames import Frame
from asyncprox.kernels.jit import kernel

#: ``stage(block, slot, ticket, delay)``.
STAGE = Interface(types.none, types.int64, types.int64, types.int64, types.int64)


class Stages(Frame):
    """The four stages of a block update, which every schedule calls in this order.

    ``slot`` names scratch space that belongs to this update from its read to its write.
    ``ticket`` is the update's place in the block order, counted from the start of the run.
    From `prepare` to `write` no other update works on the same block. A simulated or replayed
    run calls `read` early, when other updates of that block may still be to come. An update
    that has been dropped, as `Updates.droppable` allows, runs on beside others, and never writes.
    """

    read: Closure  # copy into the slot all that other blocks' updates may change; keep it short
    prepare: Closure  # the costly part, such as the gradient, from the slot and constant data
    propose: Closure  # the block's new value, into the slot, given the delay so far
    write: Closure  # publish it; keep it short


@kernel
def do_nothing(frame: Frame, block: int, slot: int, ticket: int, delay: int) -> None:
    """The `STAGE` of a method that has no use for it."""
