"""Requests that no machine could hold, made from inputs that are small."""

import numpy as np
import pytest
import scipy.sparse

import asyncprox as ap


def wide(rows, columns):
    return scipy.sparse.csr_array((np.ones(1), ([0], [0])), shape=(rows, columns))


@pytest.mark.parametrize(
    "request_",
    [
        lambda: ap.SparsePCA().fit(wide(3, 10**7)),
        lambda: ap.RobustPCA().fit(wide(10**6, 10**7)),
        lambda: ap.GroupLasso(5).fit(wide(3, 10**13), np.arange(3.0)),
        lambda: ap.Constrained([ap.Block(wide(2, 10**7))], np.ones((2, 10**6))),
        lambda: ap.Composite(ap.smooth.LeastSquares(wide(2, 10**7), np.ones((2, 10**6)))),
        lambda: ap.prox.Affine(wide(10**6, 10**7), np.zeros(10**6)).bind((10**7,)),
    ],
)
def test_it_is_refused_with_the_size_it_needs(request_):
    with pytest.raises(MemoryError, match=r"would need about [\d,.]+ GiB"):
        request_()
