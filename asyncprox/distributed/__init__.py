"""Solves on Dask arrays. The modules here import Dask, but the package itself does not."""

import sys
from typing import Any


def is_dask(value: Any) -> bool:
    """Return whether this is a Dask array, which it cannot be before Dask is imported."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))
