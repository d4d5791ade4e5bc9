"""Worker 0 drops another worker's late update and does it again, rather than wait for it.

A helper *offers* its ticket from the end of its read to the start of its write, and the tickets
that it has put off with it. One atomic exchange decides who writes. A dropped update leaves no
mark, so each ticket still has one read and one write, and a trace needs no more.
"""

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.runtime.atomics import STRIDE, exchange, fetch_add, load, store
from asyncprox.kernels.runtime.workers import SLICE, PoolState, wait_for
from asyncprox.kernels.schedules.speeds import allowed_time
from asyncprox.kernels.schedules.tickets import BLOCKED, FINISHED, Tickets, can_inherit, inherit
from asyncprox.kernels.system import now

_GRACE = 50_000  # nanoseconds: a page fault or an interrupt makes no update late


class Takeovers(Frame):
    """The offers of one batch. The last two fields outlast it."""

    pool: PoolState
    tickets: Tickets
    abandon: Closure  # STAGE: free what a dropped update holds
    most_late: int  # dropped updates that may still be running; with 0, none is offered
    offer: Array  # (workers * STRIDE,) a ticket, BLOCKED for only those put off, or FINISHED
    last_offer: Array  # (workers * STRIDE,) which a takeover leaves in place
    since: Array  # (workers * STRIDE,) when the offered work began
    taken: Array  # (workers * STRIDE,) 1 once a takeover is complete
    late: Array  # (1,) how many dropped updates are running
    usual: Array  # (blocks + 1,) nanoseconds, as `note_time` keeps them


@kernel
def offer(takeovers: Takeovers, ticket: int, worker: int, since: int) -> None:
    """Let worker 0 take this ticket, or with `BLOCKED` only those put off, if they become late."""
    if worker > 0 and takeovers.most_late > 0:
        takeovers.last_offer[worker * STRIDE] = ticket
        takeovers.since[worker * STRIDE] = since
        store(takeovers.offer, worker * STRIDE, ticket)


@kernel
def is_taken(takeovers: Takeovers, worker: int) -> bool:
    """Tell whether the worker's offer has been taken, so that the rest of its work is in vain."""
    return load(takeovers.taken, worker * STRIDE) > 0


@kernel
def withdraw(takeovers: Takeovers, worker: int) -> bool:
    """End an offer. Return whether the ticket is still this worker's to write."""
    own = worker * STRIDE
    if worker == 0 or takeovers.most_late == 0:
        return True
    if exchange(takeovers.offer, own, FINISHED) != FINISHED:
        return True
    if wait_for(takeovers.pool, takeovers.taken, own, 1):  # until then its backlog is being moved
        store(takeovers.taken, own, 0)
        if takeovers.last_offer[own] != BLOCKED:
            takeovers.abandon(takeovers.tickets.order[takeovers.last_offer[own]], worker, 0, 0)
        fetch_add(takeovers.late, 0, -1)
    return False


@kernel
def _is_late(takeovers: Takeovers, ticket: int, worker: int, idle: bool) -> bool:
    tickets = takeovers.tickets
    elapsed = now() - takeovers.since[worker * STRIDE] - _GRACE
    if ticket == BLOCKED:
        return elapsed > 0 and tickets.backlog[worker, 0] > 0
    usual = takeovers.usual[tickets.order[ticket]] or takeovers.usual[-1] or SLICE
    return elapsed > allowed_time(tickets.slowness, worker, usual, idle)


@kernel
def take_over(takeovers: Takeovers, idle: bool) -> int:
    """Return a late ticket, whose block worker 0 now owns, or else `BLOCKED`."""
    tickets = takeovers.tickets
    if load(takeovers.late, 0) >= takeovers.most_late or not can_inherit(tickets):
        return BLOCKED
    for worker in range(1, tickets.workers):
        own = worker * STRIDE
        seen = load(takeovers.offer, own)
        if seen == FINISHED or not _is_late(takeovers, seen, worker, idle):
            continue
        ticket = exchange(takeovers.offer, own, FINISHED)  # it may be newer, which is harmless
        if ticket != FINISHED:
            fetch_add(takeovers.late, 0, 1)
            inherit(tickets, worker)
            store(takeovers.taken, own, 1)
            return ticket
    return BLOCKED
