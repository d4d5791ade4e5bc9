"""What all problems have in common."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from typing import Any, Self

from asyncprox.prox.base import Prox
from asyncprox.smooth.base import Smooth

#: Where blocks must not depend on the delay: enough for the workers of most studies, and few
#: enough that an update's work still outweighs its read.
DEFAULT_BLOCKS = 64


class Problem(ABC):
    """Validated data that says what to minimise. Solving never changes it."""

    @property
    @abstractmethod
    def work(self) -> float:
        """Roughly how many floating-point operations an epoch takes."""

    def renewed(self) -> Self:
        """Return the problem for one solve, with the same arrays but nothing derived from them.

        The user may have changed an array in place. So a problem or a term must keep what it
        derives from its arrays in a `functools.cached_property`, which this leaves out.
        """
        return _without_caches(self, {})


def _without_caches(part: Any, seen: dict[int, Any]) -> Any:
    """Return a part of a problem, or a copy of it if it or one of its own parts holds a cache."""
    is_tuple = type(part) is tuple and len(part) > 0
    kind: Any = type(part[0] if is_tuple else part)
    caches = _cache_names(kind)
    if caches is None:
        return part
    if is_tuple:
        return tuple(_without_caches(item, seen) for item in part)
    if id(part) not in seen:
        seen[id(part)] = part
        state = getattr(part, "__dict__", {}).copy()
        kept = {name: _without_caches(state[name], seen) for name in state if name not in caches}
        if len(kept) < len(state) or any(kept[name] is not state[name] for name in kept):
            seen[id(part)] = object.__new__(type(part))
            vars(seen[id(part)]).update(kept)
    return seen[id(part)]


@functools.cache
def _cache_names(kind: Any) -> frozenset[str] | None:
    """Return the cached properties of a problem, block or term, or None for any other type."""
    if not (issubclass(kind, Problem | Prox | Smooth) or dataclasses.is_dataclass(kind)):
        return None
    cached = functools.cached_property
    return frozenset(name for name in dir(kind) if isinstance(getattr(kind, name, None), cached))
