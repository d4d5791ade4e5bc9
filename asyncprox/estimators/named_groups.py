"""Groups that are given by the names of a table's columns."""

import numbers
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from asyncprox.errors import warn
from asyncprox.kernels.frames import Array
from asyncprox.prox.groups import Groups


def by_index(groups: Any, features: Any) -> Any:
    """Read a pandas Series: of lists by the group's name, or of labels by the feature's.

    ``features`` are X's columns, or their numbers. An index that cannot be naming them is ignored,
    with a warning unless it merely counts.
    """
    if hasattr(groups, "iloc") and groups.shape == (len(features), 1):
        groups = groups.iloc[:, 0]
    if not hasattr(groups, "iloc") or groups.ndim != 1:
        return groups
    index = groups.index
    of_lists = any(np.iterable(entry) and not np.isscalar(entry) for entry in groups)
    named = _holds_names(index) and _holds_names(features)
    if (of_lists or named) and index.has_duplicates:
        raise ValueError(f"the index of groups repeats {index[index.duplicated()][0]!r}")
    if of_lists:
        return groups.to_dict()
    if index.is_unique and set(index) == set(features):
        return groups.loc[list(features)].to_numpy()
    if not named:
        if _holds_names(index) or not index.is_monotonic_increasing:
            warn(
                "The index of groups does not match X's columns, so its labels are taken in order. "
                "Pass groups.to_numpy() if you mean that, or else index both by the same names."
            )
        return groups.to_numpy()
    _positions(index, dict.fromkeys(features))  # refuses a name that X lacks
    return groups.dropna().to_dict()


def feature_positions(unpenalized: Any, columns: Array | None, count: int) -> list[int]:
    """Return the positions of the features that ``unpenalized`` numbers or names."""
    positions = _positions(unpenalized, _places(columns), "unpenalized")
    for position in positions:
        if isinstance(position, bool) or not isinstance(position, numbers.Integral):
            raise TypeError(f"unpenalized must hold indices or names of features, not {position!r}")
        if not 0 <= int(position) < count:
            raise ValueError(f"unpenalized has index {position}, out of range 0 to {count - 1}")
    return positions


def by_position(groups: Any, weights: Any, columns: Array | None) -> tuple[Any, Any]:
    """Return ``groups`` with positions for names, and ``weights`` keyed to match.

    A dict maps each group's name to its columns, or else each column to its group's label.
    """
    places = _places(columns)
    if not isinstance(groups, Mapping):
        if isinstance(groups, list | tuple) and any(_holds_names(group) for group in groups):
            return [_positions(group, places) for group in groups], weights
        return groups, weights
    groups = _by_group(groups, places)
    # A Series that is merely numbered is a plain sequence.
    named = hasattr(weights, "keys") and list(weights.keys()) != list(range(len(groups)))
    if named or isinstance(weights, Mapping):
        if missing := [name for name in groups if name not in weights]:
            raise ValueError(f"weights has no entry for the group {missing[0]!r}")
        weights = [weights[name] for name in groups]
    return [_positions(group, places) for group in groups.values()], weights


def group_names(
    given: Any, columns: Array | None, groups: Groups, wanted: list[int]
) -> dict[int, str]:
    """Name some groups: by key or label, or else by their first and last columns."""
    labels: Any = None
    if isinstance(given, Mapping):
        labels = list(_by_group(given, () if columns is None else set(columns)))
    elif np.iterable(given) and np.isscalar(next(iter(given))):
        labels = np.unique(list(given))

    def span(group: int) -> str:
        ends = dict.fromkeys(groups.members[[groups.starts[group], groups.starts[group + 1] - 1]])
        return " … ".join(f"x{j}" if columns is None else columns[j] for j in ends)

    return {group: span(group) if labels is None else str(labels[group]) for group in wanted}


def _by_group(groups: Mapping[Any, Any], columns: Container[str]) -> Mapping[Any, Any]:
    """Turn a dict of each column's label into one of each label's columns."""
    labels = groups.values()
    if any(key not in columns for key in groups) or not all(map(np.isscalar, labels)):
        return groups
    members: dict[Any, list[str]] = {label: [] for label in sorted(set(labels))}
    for column, label in groups.items():
        members[label].append(column)
    return members


def _holds_names(group: Any) -> bool:
    return not np.isscalar(group) and np.iterable(group) and any(isinstance(m, str) for m in group)


def _places(columns: Array | None) -> dict[Any, int]:
    return {} if columns is None else {name: place for place, name in enumerate(columns)}


def _positions(group: Any, places: dict[Any, Any], argument: str = "groups") -> Any:
    members = [group] if np.isscalar(group) else list(group)
    if unknown := [name for name in members if isinstance(name, str) and name not in places]:
        cause = "X has no such column" if places else "X has no column names; pass a DataFrame"
        raise ValueError(f"{argument} names the column {unknown[0]!r}, but {cause}")
    return [places[member] if isinstance(member, str) else member for member in members]
