import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import asyncprox as ap
from asyncprox.engine.fingerprint import difference, digest, fingerprint


@given(st.sampled_from([np.float32, np.float64]), st.integers(1, 150_001), st.data())
def test_any_change_to_an_array_shows(dtype, size, data):
    array = np.random.default_rng(size).normal(size=size).astype(dtype)
    changed = array.copy()
    place = data.draw(st.sampled_from([0, size // 2, size - 1]))
    changed[place] = np.nextafter(changed[place], np.inf)
    others = [changed, -array, array[:, None], np.append(array[1:], array[:1] + dtype(size == 1))]
    assert digest(array) == digest(array.copy())
    assert digest(array) not in map(digest, others)


def test_a_memory_map_is_its_contents(tmp_path):
    array = np.random.default_rng(0).normal(size=(300, 200))
    np.save(tmp_path / "a.npy", array)
    assert digest(np.load(tmp_path / "a.npy", mmap_mode="r")) == digest(array)


def test_a_sparse_matrix_is_its_values_and_their_places():
    matrices = [[[1.0, 0], [0, 2]], [[0, 1.0], [0, 2]], [[1.0, 0], [0, 3]], [[1.0, 2], [0, 0]]]
    assert len({digest(scipy.sparse.csr_array(np.array(matrix))) for matrix in matrices}) == 4


def test_using_a_term_does_not_change_it():
    term = ap.smooth.LeastSquares(np.eye(3), np.ones(3))
    before = digest(term)
    assert term.lipschitz >= 1
    term.gradient(np.ones(3))
    assert digest(term) == before


def test_a_custom_term_is_its_code_and_its_constants():
    def shrink(weight, convex=True):
        return ap.prox.Custom(lambda x, t: x / (1 + weight * t), lambda x: 0.0, convex=convex)

    other_code = ap.prox.Custom(lambda x, t: x, lambda x: 0.0)
    assert digest(shrink(1.0)) == digest(shrink(1.0))
    assert len(set(map(digest, [shrink(1.0), shrink(2.0), shrink(1.0, False), other_code]))) == 4


def test_another_process_agrees():
    thing = "[ap.SAPALM(step_rule=lambda d, m: 1 / (1 + d)), ap.prox.GroupL2(0.5, [[0, 1], [2]])]"
    code = f"import asyncprox as ap, {digest.__module__} as f; print(f.digest({thing}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == digest(
        eval(thing)
    )


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (ap.SAPALM(step=1), ""),
        (ap.SAPALM(step=0.5, order="random"), "its order was 'cyclic'; its step was 1"),
        (ap.PALM(), "it was a SAPALM, and this is a PALM"),
    ],
)
def test_a_difference_is_named(other, reason):
    assert difference(fingerprint(ap.SAPALM(step=1.0)), fingerprint(other)) == reason
