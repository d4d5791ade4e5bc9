"""Groups of rows, and the sum of their norms."""

import copy
import functools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.prox.groups import Disjoint, shrink_groups
from asyncprox.prox.base import Prox, Separability, Separation, Shape
from asyncprox.prox.parameters import norm_weights, one_each, scale_within, settle, weighted_sum


@dataclass(frozen=True, eq=False)
class Groups:
    """Non-empty sets of indices below ``size``: group g is ``members[starts[g]:starts[g + 1]]``."""

    members: Array
    starts: Array
    size: int

    @classmethod
    def of(cls, groups: Any, size: int | None, name: str = "groups") -> "Groups":
        """Read a group size, a label per index or lists of indices; None is one group of all.

        With no ``size``, check all that does not depend on it.
        """
        if isinstance(groups, Groups):
            return groups
        if groups is None or isinstance(groups, numbers.Number):
            count = size or 1
            width = count if groups is None else checks.integer(name, groups, 1)
            return cls(np.arange(count), np.append(np.arange(0, count, width), count), count)
        if isinstance(groups, str | bytes | dict | set) or not hasattr(groups, "__len__"):
            raise TypeError(f"{name} must be a size, labels or lists of indices, not {groups!r}")
        if len(groups) == 0:
            raise ValueError(f"{name} is empty")
        if (labels := _labels(groups, size)) is not None:
            return cls._of_labels(labels, size, name)
        return cls._of_lists(np.asarray(groups) if _is_table(groups) else groups, size, name)

    @classmethod
    def _of_labels(cls, labels: Any, size: int | None, name: str) -> Self:
        if hasattr(labels, "iloc") and set(labels.index) == set(range(len(labels))):
            labels = labels.sort_index()  # a pandas Series, whose index numbers the entries
        try:
            distinct, group = np.unique(np.asarray(labels), return_inverse=True)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold labels of one kind, or lists of indices") from None
        if distinct.dtype.kind == "f":
            checks.finite(name, distinct)
        if size not in (None, group.size):
            raise ValueError(f"{name} has {group.size} labels, but {size} are needed")
        starts = np.append(0, np.cumsum(np.bincount(group)))
        return cls(np.argsort(group, kind="stable"), starts, group.size)

    @classmethod
    def _of_lists(cls, groups: Any, size: int | None, name: str) -> Self:
        lists = [np.asarray(sorted(g) if isinstance(g, set) else g) for g in groups]
        for number, indices in enumerate(lists):
            if indices.size == 0:
                raise ValueError(f"{name}[{number}] is empty")
            if indices.ndim != 1 or indices.dtype.kind not in "iu":
                raise TypeError(f"{name}[{number}] must be a list of integer indices")
        members = np.concatenate(lists, dtype=np.int64, casting="unsafe")
        count = int(members.max()) + 1 if size is None else size
        outside = members[(members < 0) | (members >= count)]
        if outside.size:
            raise ValueError(f"{name} has index {outside[0]}, out of range 0 to {count - 1}")
        result = cls(members, np.cumsum([0, *map(len, lists)]), count)
        if np.any(np.diff(np.sort(result.owners * count + members)) == 0):
            raise ValueError(f"{name} repeats an index within one list")
        return result

    def __len__(self) -> int:
        return self.starts.size - 1

    @property
    def sizes(self) -> Array:
        """The number of members of each group."""
        return self.starts[1:] - self.starts[:-1]

    @property
    def owners(self) -> Array:
        """The group of each entry of ``members``."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def labels(self) -> Array:
        """The group of each index, if each is in exactly one."""
        labels = np.empty(self.size, np.int64)
        labels[self.members] = self.owners
        return labels

    @functools.cached_property
    def selector(self) -> Array | slice:
        """``members``, as a slice if they are 0, 1, 2, ..., so that indexing need not copy."""
        count = self.members.size
        return slice(count) if np.array_equal(self.members, np.arange(count)) else self.members

    @property
    def overlap(self) -> bool:
        """Whether some index is in two groups."""
        return bool(np.bincount(self.members).max() > 1)

    @property
    def left_out(self) -> Array:
        """The indices that are in no group."""
        return np.flatnonzero(np.bincount(self.members, minlength=self.size) == 0)

    def lists(self) -> list[Array]:
        """Return the members of each group."""
        return np.split(self.members, self.starts[1:-1])

    def take(self, which: Array) -> "Groups":
        """Return these groups, in this order."""
        sizes = self.starts[which + 1] - self.starts[which]
        starts = np.append(0, np.cumsum(sizes))
        places = np.arange(starts[-1]) + np.repeat(self.starts[which] - starts[:-1], sizes)
        return Groups(self.members[places], starts, self.size)

    def norms(self, x: Array) -> Array:
        """Return the Euclidean norm of each group of rows of x."""
        squares = x * x if x.ndim == 1 else np.einsum("ij,ij->i", x, x)
        return np.sqrt(np.add.reduceat(squares[self.selector], self.starts[:-1]))


def _is_table(groups: Any) -> bool:
    return getattr(groups, "ndim", 1) == 2


def _labels(groups: Any, size: int | None) -> Any:
    """Return the label of each index, or None if ``groups`` holds lists of indices.

    A column could be either. It holds labels if it has an entry for each index, unless these are
    distinct indices: each is then a group of its own either way.
    """
    rows = np.asarray(groups) if _is_table(groups) else groups
    if np.isscalar(next(iter(rows))):
        return rows
    if size not in (None, len(rows)) or any(np.shape(row) != (1,) for row in rows):
        return None
    column = np.asarray(list(rows))[:, 0]
    indices = column.dtype.kind in "iu" and np.unique(column).size == column.size
    return None if indices and (size is None or column.max() < size) else column


def group_weights(name: str, weights: Any, groups: Any) -> Any:
    """Check a number, or a weight for each group, and return them in the order of the groups.

    A mapping or a pandas Series is read by the groups' labels, or by their numbers if they have
    none. ``groups`` is the argument of `Groups.of`.
    """
    if not hasattr(weights, "keys"):
        return norm_weights(name, weights, ndim=1)
    keys = list(weights.keys())
    numbered = list(range(len(weights)))
    labels = _labels(groups, None) if hasattr(groups, "__iter__") else None
    wanted = numbered if labels is None else np.unique(np.asarray(labels)).tolist()
    if missing := set(wanted) - set(keys):
        # A Series whose index cannot be naming the groups is a plain sequence.
        if isinstance(weights, Mapping) or not (labels is None or keys == numbered):
            raise ValueError(f"{name} has no entry for the group {min(missing)!r}")
        return norm_weights(name, weights, ndim=1)
    if len(set(keys)) < len(keys):
        raise ValueError(f"{name} names a group twice")
    by_key = dict(weights.items())
    return norm_weights(name, [by_key[key] for key in wanted], ndim=1)


class GroupPenalty(Prox):
    """Base of the terms that are a sum over disjoint groups, each with its weight.

    A subclass is a dataclass with the fields ``weight`` and ``groups``, as `GroupL2` has them.
    """

    weight: Any
    groups: Any

    def __post_init__(self) -> None:
        groups = Groups.of(self.groups, None)
        settle(self, weight=group_weights("weight", self.weight, self.groups))
        if groups.overlap:
            raise ValueError(
                "groups overlap, so the prox has no closed form; use GroupLasso, or a "
                "Constrained problem with one copy of x for each group"
            )
        if not (self.groups is None or isinstance(self.groups, numbers.Number)):
            one_each("weight", self.weight, len(groups), "groups")

    @property
    def separable(self) -> Separability:
        return "rows" if isinstance(self.groups, numbers.Integral) and self.groups == 1 else "none"

    def resolve(self, rows: int) -> tuple[Groups, Array]:
        """Return the groups of a variable with this many rows, and the weight of each."""
        groups = Groups.of(self.groups, rows)
        weights = one_each("weight", self.weight, len(groups), "groups")
        return groups, np.broadcast_to(weights, len(groups))

    def separate(self, rows: int) -> Separation | None:
        if self.groups is None or self.separable == "rows":
            return super().separate(rows)
        groups, weights = self.resolve(rows)
        free = groups.left_out  # each becomes a group of weight 0
        starts = np.append(groups.starts, groups.starts[-1] + 1 + np.arange(free.size))
        term = copy.copy(self)
        settle(
            term,
            weight=np.append(weights, np.zeros(free.size)),
            groups=Groups(np.arange(rows), starts, rows),
        )
        return Separation(np.append(groups.members, free), starts, term)


@dataclass(frozen=True, eq=False)
class GroupL2(GroupPenalty):
    """r(x) = Σ weight·‖x_g‖₂ over disjoint groups g of entries, or of rows of a matrix.

    Parameters
    ----------
    weight
        A number, or one for each group. Labelled groups are in the sorted order of the labels,
        but a dict or a pandas Series is read by label. An infinite weight holds its group at zero.
    groups
        A group size (the last group may be shorter), a label for each entry, or lists of
        indices. Entries in no list are not penalised. None is one group of everything.
    """

    weight: Any = 1.0
    groups: Any = None

    def dual_scale(self, v: Array) -> tuple[float, Array]:
        groups, weights = self.resolve(len(v))
        excess = v.copy()
        excess[groups.members[np.repeat(weights > 0, groups.sizes)]] = 0.0
        return scale_within(groups.norms(v), weights), excess

    def conjugate(self, v: Array) -> float:
        return 0.0

    def bind(self, shape: Shape) -> Closure:
        groups, weights = self.resolve(shape[0])
        lowest = np.minimum.reduceat(groups.members, groups.starts[:-1])
        order = np.argsort(lowest, kind="stable")
        groups = groups.take(order)
        before = np.cumsum(np.bincount(lowest + 1, minlength=shape[0] + 1))
        frame = Disjoint(
            members=groups.members, starts=groups.starts, weights=weights[order], before=before
        )
        return PROX.bind(shrink_groups, frame)

    def _value(self, x: Array) -> float:
        groups, weights = self.resolve(len(x))
        return weighted_sum(weights, groups.norms(x))
