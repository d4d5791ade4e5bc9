"""Low-rank factorisation with a penalty on each factor."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse

from asyncprox import checks
from asyncprox.problems.base import Problem
from asyncprox.prox import Prox, Zero

Value = TypeVar("Value")


class Factorization(Problem):
    """Minimise ½‖A − XY‖² + left(X) + right(Y). The solution is ``[X, Y]``.

    Parameters
    ----------
    A : (n, p) array or SciPy sparse matrix
        Contiguous floats, CSR and CSC matrices and memory maps are read in place, as they are
        when a solve begins. The factors of float32 data are float32.
    rank
        X has shape (n, rank), and Y has shape (rank, p).
    left, right
        Terms from `asyncprox.prox`. By default, none.
    center
        Subtract each column's mean from A, without forming the difference.
    allow_nan
        Treat NaN or masked entries as missing, and sum the loss over the others.
    stored_only
        The absent entries of a sparse A are unobserved, not zero: matrix completion. A stored
        zero is observed.
    tiles
        ``(m, n)`` fixes the blocks of an asynchronous method: X is cut into m even tiles of rows,
        and Y into n of columns. A factor's term must then be a sum over its tiles.

    Notes
    -----
    ``left=L2Ball(axis=0), right=L1(alpha)`` is sparse PCA, for which there are short cuts.
    """

    stored_only = False
    tiles: tuple[int, int] | None = None
    _derived: dict[Hashable, Any] | None = None  # only `with_terms` has a use for keeping any
    _solved_once = False
    _repeat: tuple[int, int] | None = None  # a place that the given A stored more than once

    def __init__(
        self,
        A: Any,
        rank: int,
        left: Prox | None = None,
        right: Prox | None = None,
        *,
        center: bool = False,
        allow_nan: bool = False,
        stored_only: bool = False,
        tiles: tuple[int, int] | None = None,
    ) -> None:
        self.center = center
        self.allow_nan = allow_nan
        self.stored_only = stored_only
        self.A = A
        self.rank = rank
        self.tiles = tiles
        self._set_terms(left, right)

    def __setattr__(self, name: str, value: Any) -> None:
        """Check a setting whenever it is assigned, and forget what followed from the old one."""
        if name in ("center", "allow_nan", "stored_only"):
            checks.choice(name, value, (True, False))
            value = bool(value)
        elif name == "rank":
            value = checks.integer("rank", value, 1)
        elif name == "tiles" and value is not None:
            if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
                raise TypeError(f"tiles must be a pair of numbers, for X and for Y, not {value!r}")
            value = tuple(checks.integer("tiles", count, 1) for count in value)
        elif name == "A":
            repeat = _repeated_entry(value, checked := self._checked(value))
            value = checked
        A = value if name == "A" else getattr(self, "A", None)
        stored_only = value if name == "stored_only" else self.stored_only
        if stored_only and A is not None and not scipy.sparse.issparse(A):
            raise ValueError(
                "stored_only needs a sparse A; for a dense one, mark missing entries as NaN and "
                "use allow_nan=True"
            )
        repeat = repeat if name == "A" else self._repeat
        if stored_only and repeat:
            raise ValueError(
                f"A has repeated entries, such as the one at {repeat}, and SciPy would add them "
                "up; with stored_only, keep one of each, or their mean"
            )
        vars(self)["_repeat"] = repeat
        if name in ("A", "center", "allow_nan"):
            vars(self).pop("_derived", None)
        super().__setattr__(name, value)

    def _checked(self, A: Any) -> Any:
        return checked_data("A", A, self.allow_nan)

    def check_entries(self) -> None:
        """Raise an error if an entry is infinite, or NaN without leave."""
        check_entries("A", self.A, self.allow_nan)

    def refresh(self) -> None:
        """Before a solve: check that the terms still fit, and notice data changed in place."""
        self._set_terms(self.left, self.right)
        if self._derived is not None:
            content = checks.checksum(self.A)
            if self._derived.get("content") != content:
                self._derived.clear()
                self._derived["content"] = content

    def derived(self, key: Hashable, make: Callable[[], Value], *, bulky: bool = False) -> Value:
        """Return what ``make`` works out from the data, once for all problems that share them.

        A ``bulky`` value is kept only if further solves are expected.
        """
        if self._derived is None or (bulky and self._solved_once):
            return make()
        if (value := self._derived.get(key)) is None:
            value = self._derived[key] = make()
        return value

    def _set_terms(self, left: Prox | None, right: Prox | None) -> None:
        self.left, self.right = (Zero() if term is None else term for term in (left, right))
        n, p = self.A.shape
        for name, shape in (("left", (n, self.rank)), ("right", (self.rank, p))):
            term = getattr(self, name)
            if not isinstance(term, Prox):
                raise TypeError(f"{name} must be a term such as prox.L1(1.0), not {term!r}")
            try:
                term.check_fit(shape)
            except ValueError as error:
                raise ValueError(
                    f"{name} does not fit a factor of shape {shape}: {error}"
                ) from None
        if self.tiles:
            _check_tiles(self.tiles[0], "X", n, "rows", self.left)
            _check_tiles(self.tiles[1], "Y", p, "columns", self.right)

    def with_terms(self, left: Prox | None = None, right: Prox | None = None) -> Self:
        """Return the problem with other penalties. The two share all work done on the data."""
        if self._derived is None:
            self._derived = {}
        problem = copy.copy(self)
        problem._set_terms(left, right)
        return problem

    @property
    def work(self) -> float:
        entries = self.A.nnz * 4 if scipy.sparse.issparse(self.A) else self.A.size
        return 4.0 * entries * self.rank

    def __repr__(self) -> str:
        terms = f"left={self.left}, right={self.right}" + ", stored_only=True" * self.stored_only
        terms += f", tiles={self.tiles}" if self.tiles else ""
        return f"Factorization({self.A.shape}, {self.rank}, {terms})"


def _repeated_entry(given: Any, checked: Any) -> tuple[int, int] | None:
    """Return a place that a sparse matrix stores more than once, if there is one."""
    if not scipy.sparse.issparse(given) or given.nnz <= checked.nnz:
        return None
    entries = given.copy().tocoo()  # the conversion may leave notes on its source
    places = np.ravel_multi_index((entries.row, entries.col), given.shape)
    places, counts = np.unique(places, return_counts=True)
    return divmod(int(places[counts.argmax()]), given.shape[1]) if counts.max() > 1 else None


def _check_tiles(count: int, factor: str, length: int, along: str, term: Prox) -> None:
    if count > length:
        raise ValueError(f"tiles cuts {factor} into {count}, but it has only {length} {along}")
    if count > 1 and term.separable not in ("entries", along):
        raise ValueError(
            f"tiles cuts {factor} into {count}, but {term} is not a sum over its {along}; give it 1"
        )


def checked_data(name: str, A: Any, allow_nan: bool, *, check_finite: bool = True) -> Any:
    """Return the data of a factorisation as the kernels can read it, with NaN for missing."""
    is_integer_map = isinstance(A, np.memmap) and A.dtype.kind in "iu" and A.dtype.isnative
    if is_integer_map and A.ndim == 2 and A.size and A.flags.forc:
        return np.asarray(A)  # the kernels convert as they read
    if np.ma.is_masked(A):
        if not allow_nan:
            raise ValueError(f"{name} has masked entries; allow_nan=True treats them as missing")
        A = np.where(A.mask, np.nan, checks.dense(name, A.data, 2, check_finite=False))
    A = checks.matrix(name, A, check_finite=False)
    if check_finite:
        check_entries(name, A, allow_nan)
    return A


def check_entries(name: str, A: Any, allow_nan: bool) -> None:
    """Raise an error if an entry is infinite, or NaN without leave."""
    values = A.data if scipy.sparse.issparse(A) else A
    try:
        checks.finite(name, values)
    except ValueError:
        if np.isinf(values).any():
            raise ValueError(f"{name} contains infinity") from None
        if not allow_nan:
            raise ValueError(f"{name} contains NaN; allow_nan=True treats it as missing") from None
