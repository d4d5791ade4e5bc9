"""The warnings that asyncprox raises."""

import functools
import sys
import warnings
from types import FrameType


class ConvergenceWarning(UserWarning):
    """A solve ended without an answer to the accuracy asked for, or may never reach one."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the caller's line outside this package, however deep the cause lies."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("asyncprox."):
        frame, level = frame.f_back, level + 1
    if category is ConvergenceWarning and "sklearn.exceptions" in sys.modules:
        category = _also_scikit_learns()
    warnings.warn(message, category, stacklevel=level)


@functools.cache
def _also_scikit_learns() -> type[Warning]:
    """Return a `ConvergenceWarning` that filters for scikit-learn's catch too."""
    theirs = sys.modules["sklearn.exceptions"].ConvergenceWarning
    return type("ConvergenceWarning", (ConvergenceWarning, theirs), {"__module__": __name__})
