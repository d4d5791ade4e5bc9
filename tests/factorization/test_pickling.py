import pickle
from pathlib import Path

import numpy as np
import pytest

import asyncprox as ap

X = np.sin(np.arange(40.0).reshape(8, 5) ** 2)


def fitted():
    return ap.SparsePCA(2, 0.3, random_state=0).fit(X)


def test_a_pickle_of_format_1_still_loads():
    saved = Path(__file__).parents[1] / "engine" / "format_1" / "sparse_pca.pickle"
    model = pickle.loads(saved.read_bytes())
    assert model.result_.status == "converged" and model.get_params()["alpha"] == 0.3
    np.testing.assert_allclose(model.transform(X), fitted().transform(X), atol=1e-2)


def test_a_pickle_is_plain_and_a_newer_one_is_refused():
    model = fitted()
    assert b"asyncprox.engine" not in pickle.dumps(model)
    with pytest.raises(ValueError, match="newer format version 2"):
        ap.SparsePCA().__setstate__(model.__getstate__() | {"_asyncprox_version": 2})
