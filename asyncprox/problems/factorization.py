"""Low-rank factorisation with a penalty on each factor."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse

from asyncprox import checks
from asyncprox.problems.base import Problem
from asyncprox.prox import Prox, Zero


class Factorization(Problem):
    """Minimise ½‖A − XY‖² + left(X) + right(Y). The solution is ``[X, Y]``.

    Parameters
    ----------
    A : (n, p) array or SciPy sparse matrix
        Contiguous floats, CSR and CSC matrices and memory maps are read in place. After
        changing them, state a new problem. The factors of float32 data are float32.
    rank
        X has shape (n, rank), and Y has shape (rank, p).
    left, right
        Terms from `asyncprox.prox`. By default, none.
    center
        Subtract each column's mean from A, without forming the difference.
    allow_nan
        Treat NaN or masked entries as missing, and sum the loss over the others.

    Notes
    -----
    ``left=L2Ball(axis=0), right=L1(alpha)`` is sparse PCA, for which there are short cuts.
    """

    _data_name = "A"

    def __init__(
        self,
        A: Any,
        rank: int,
        left: Prox | None = None,
        right: Prox | None = None,
        *,
        center: bool = False,
        allow_nan: bool = False,
    ) -> None:
        checks.choice("center", center, (True, False))
        checks.choice("allow_nan", allow_nan, (True, False))
        self.A = checked_data(self._data_name, A, allow_nan)
        self.rank = checks.integer("rank", rank, 1)
        self.center, self.allow_nan = bool(center), bool(allow_nan)
        self._derived: dict[str, Any] = {}  # what methods work out from the data alone
        self._set_terms(left, right)

    def _set_terms(self, left: Prox | None, right: Prox | None) -> None:
        self.left, self.right = (Zero() if term is None else term for term in (left, right))
        n, p = self.A.shape
        for name, shape in (("left", (n, self.rank)), ("right", (self.rank, p))):
            term = getattr(self, name)
            if not isinstance(term, Prox):
                raise TypeError(f"{name} must be a term such as prox.L1(1.0), not {term!r}")
            try:
                term.bind(shape)
            except ValueError as error:
                raise ValueError(
                    f"{name} does not fit a factor of shape {shape}: {error}"
                ) from None

    def with_terms(self, left: Prox | None = None, right: Prox | None = None) -> Self:
        """Return the problem with other penalties. The two share all work done on the data."""
        problem = copy.copy(self)
        problem._set_terms(left, right)
        return problem

    @property
    def work(self) -> float:
        entries = self.A.nnz * 4 if scipy.sparse.issparse(self.A) else self.A.size
        return 4.0 * entries * self.rank

    def __repr__(self) -> str:
        return f"Factorization({self.A.shape}, {self.rank}, left={self.left}, right={self.right})"


def checked_data(name: str, A: Any, allow_nan: bool) -> Any:
    """Return the data of a factorisation as the kernels can read it, with NaN for missing."""
    is_integer_map = isinstance(A, np.memmap) and A.dtype.kind in "iu" and A.dtype.isnative
    if is_integer_map and A.ndim == 2 and A.size and A.flags.forc:
        return np.asarray(A)  # the kernels convert as they read
    if np.ma.is_masked(A):
        if not allow_nan:
            raise ValueError(f"{name} has masked entries; allow_nan=True treats them as missing")
        A = np.where(A.mask, np.nan, checks.dense(name, A.data, 2, check_finite=False))
    A = checks.matrix(name, A, check_finite=False)
    values = A.data if scipy.sparse.issparse(A) else A
    try:
        checks.finite(name, values)
    except ValueError:
        if np.isinf(values).any():
            raise ValueError(f"{name} contains infinity") from None
        if not allow_nan:
            raise ValueError(f"{name} contains NaN; allow_nan=True treats it as missing") from None
    return A
