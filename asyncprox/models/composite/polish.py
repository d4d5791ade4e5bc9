"""Newton's method on the face that the sweeps have found, for when they are slow to finish.

Sweeps are good at finding which entries are zero or at a bound, and bad at columns that are
nearly parallel or far apart in size. Newton's method is indifferent to both. It holds more entries
still as they meet kinks and bounds, and the next sweeps release those that should move.
"""

import math
from collections.abc import Iterator

import numpy as np

from asyncprox.certificates.hessians import MOST_DIFFERENCED
from asyncprox.certificates.newton import FLAT, MOST_DENSE, Inverse
from asyncprox.certificates.objective import PYTHON_WORK
from asyncprox.certificates.search import Bracket, Search
from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import FORMULA_ROUNDING, ROOT_ROUNDING
from asyncprox.models.composite.face import Face, free_entries
from asyncprox.models.composite.objective import Objective, Point

_MOST_STEPS = 25  # a logistic fit from afar takes about fifteen
_HALVINGS = 12
# Work is counted in the operations of a sweep. BLAS does its own about eight times as fast, and an
# SVD takes fifteen times a Cholesky inverse.
_BLAS_SPEEDUP, _SVD_FACTOR = 8.0, 15.0
_EXPECTED_STEPS = 3
_PENALTY_OF_FAILURE = 4.0  # times the work, so that futile tries take at most a fifth of a run


class Polish:
    """Polishes when the sweeps have done as much work as that would take.

    If the run is still going after some more, a `Search` takes over, which needs no face.
    """

    def __init__(self, objective: Objective, context: Context, *, convex: bool) -> None:
        self._objective = objective
        self._sweep_work = 0.0
        self._budget = 0.0  # that, less what polishing has been charged
        self._expected_work = self._work = 0.0  # of a polish
        self._last_factor = 1.0
        self._search = Search(objective, context.tol, context.pool.overdue)
        suits = objective.opaque or (convex and objective.start.x.size <= MOST_DIFFERENCED)
        searches = suits and context.executor.revision.newton_search
        self._next_search = self._search.work if searches else math.inf

    def note_round(self, work: float) -> None:
        """Count the work of a round."""
        self._budget += work + PYTHON_WORK
        self._sweep_work += work + PYTHON_WORK

    def is_due(self, point: Point | None = None) -> bool:
        """Tell whether the budget allows polishing a point: by default, one like the last."""
        if point is not None:
            self._expected_work = _EXPECTED_STEPS * self._step_work(point)
            if self._expected_work == math.inf:  # look again when the work so far has doubled
                self._expected_work = 2 * self._budget
        return self._budget >= self._expected_work or self._sweep_work >= self._next_search

    def improve(self, start: Point, last_fall: float) -> Bracket:
        """Return a better point, or ``start``, given how far the last round lowered F."""
        if self._sweep_work < self._next_search:
            return Bracket(self._on_face(start, last_fall))
        found = self._search.improve(start)
        if self._search.stalled:
            self._next_search = 2 * self._sweep_work
        return found

    def _step_work(self, point: Point) -> float:
        structure = self._objective.structure
        if (
            structure is None
            or (count := free_entries(structure, point.x.ravel()).size) > MOST_DENSE
        ):
            return math.inf
        dense = point.hessian.cost(count) + self._last_factor * count**3
        return dense / _BLAS_SPEEDUP + self._objective.term.work + PYTHON_WORK

    def _on_face(self, start: Point, last_fall: float) -> Point:
        """Take Newton's steps on the face. They have failed if a round did as well."""
        # A round that gains so little may have had steps too short to register.
        stalled = last_fall <= ROOT_ROUNDING * abs(start.objective)
        point = self._released(start) if stalled else start
        self._work = 0.0
        for _ in range(_MOST_STEPS):
            if (work := self._step_work(point)) == math.inf:
                break
            self._work += work
            earlier = point
            (point, finished) = self._step(point)
            if finished or not earlier.objective - point.objective > self._noise(point):
                break
        failed = not start.objective - point.objective > last_fall
        self._budget -= self._work * (_PENALTY_OF_FAILURE if failed else 0.5)
        return point

    def _released(self, point: Point) -> Point:
        """Move the held entries that a long step would move, as far as their curvature allows."""
        objective = self._objective
        structure = self._objective.structure
        if structure is None or structure.balls or structure.planes:  # none can move on its own
            return point
        steps = objective.long_steps(point)
        by_row = steps[objective.layout.groups.labels, None]
        move = objective.prox(point.x - by_row * point.gradient, steps) - point.x
        move.flat[free_entries(structure, point.x.ravel())] = 0.0
        if not (rate := np.vdot(move, move / by_row)) > 0:
            return point
        share = rate / max(move.ravel() @ point.hessian.product(move.ravel()), rate)
        trial = objective.at(point.x + share * move)
        return trial if trial.objective <= point.objective + self._noise(point) else point

    def _noise(self, point: Point) -> float:
        """Return the rounding error of the objective, through that of x."""
        size = abs(point.value) + point.penalty
        return FLAT * (size + math.sqrt(size) * self._objective.length(point.x))

    def _step(self, point: Point) -> tuple[Point, bool]:
        """Return the point after a step, and whether another would be of no use."""
        objective = self._objective
        hessian = point.hessian
        assert objective.structure is not None
        face = Face(objective.structure, point.x.ravel(), point.gradient.ravel())
        if not face.free.size:
            return point, True

        def root() -> Array | None:
            rows = hessian.root(face.free)
            return None if rows is None else np.vstack([rows, face.root()])

        block = hessian.block(face.free) + face.curvature()
        if not (np.isfinite(block).all() and np.isfinite(face.gradient).all()):
            return point, True
        inverse = Inverse.of(block, root, hessian.trusted_condition)
        self._last_factor = 1.0 if inverse.definite else _SVD_FACTOR
        corners = list(_corners(face, inverse))
        self._work += len(corners) * (4.0 * block.size + PYTHON_WORK / 10)
        ceiling = point.objective + self._noise(point)
        for values in _trials(face.x, corners):
            x = face.point(values).reshape(point.x.shape)
            trial = objective.at(objective.prox(x) if objective.structure.planes else x)
            self._work += objective.term.work + PYTHON_WORK / 10
            if trial.objective <= ceiling:
                return trial, False
        return point, True


def _trials(start: Array, corners: list[Array]) -> Iterator[Array]:
    """Yield the end of the path, corners ever nearer its start, and points on its first leg."""
    count = len(corners)
    while count:
        yield corners[count - 1]
        count //= 2
    for halving in range(1, _HALVINGS):
        yield start + (corners[0] - start) * 0.25**halving * 2


def _corners(face: Face, inverse: Inverse) -> Iterator[Array]:
    """Follow Newton's step, and yield each point where it must turn along the face's edge."""
    walk = _Walk(face, inverse)
    x = face.x.copy()
    moving = np.ones(x.size, bool)
    unmet = np.ones(face.room.size, bool)
    for normal in face.normals:
        walk.hold(normal)
    while True:
        move = np.where(moving, walk.move(), 0.0)
        edges = np.where(move > 0, face.upper, face.lower)
        rates = face.walls @ move
        to_walls = (face.room - face.walls @ (x - face.x)) / rates
        times = np.append(
            np.where(move != 0, (edges - x) / move, np.inf),
            np.where(unmet & (rates > 0), to_walls, np.inf),
        )
        first = int(times.argmin())
        if not times[first] < 1:
            yield x + move
            return
        time = max(times[first], 0.0)
        x += time * move
        walk.advance(time)
        if (wall := first - x.size) < 0:
            stops = [(first, edges[first])]
        elif wall < len(face.groups):
            unmet[wall] = False
            stops = [(place, 0.0) for place in face.groups[wall]]
        else:
            unmet[wall] = False
            stops = []
            walk.hold(face.walls[wall])
        if wall >= 0:  # a group's entries vanish together only if it was heading straight in
            yield x.copy()
        for place, edge in stops:
            x += moving * walk.hold(np.eye(1, x.size, place)[0]) * (edge - x[place])
            x[place] = edge
            moving[place] = False
        yield x.copy()


class _Walk:
    """What is left of Newton's step, in coordinates in which the curvature is the identity."""

    def __init__(self, face: Face, inverse: Inverse) -> None:
        self._factor = inverse.factor.copy()
        self._lengths = np.abs(inverse.factor).max(axis=1)
        self._left = -face.gradient @ inverse.factor
        # Along a flat direction, a slope that is only rounding error would lead far astray.
        terms = np.abs(face.gradient) + inverse.scale * np.linalg.norm(inverse.scale * face.x)
        noise = FORMULA_ROUNDING * terms @ np.abs(inverse.factor)
        self._left[inverse.flat & (np.abs(self._left) < noise)] = 0.0

    def move(self) -> Array:
        return self._factor @ self._left

    def advance(self, share: float) -> None:
        self._left *= 1 - share

    def hold(self, normal: Array) -> Array:
        """Keep ⟨normal, x⟩ as it is. Return the cheapest move that would have raised it by 1."""
        across = normal @ self._factor
        length = np.linalg.norm(across)
        if not length > FLAT * (np.abs(normal) @ self._lengths):  # it is held already
            return np.zeros(normal.size)
        across /= length
        along = self._factor @ across
        self._factor -= np.outer(along, across)
        self._left -= (self._left @ across) * across
        return along / length
