"""Seeded regression data for the tests of Composite and GroupLasso."""

import numpy as np


def regression(samples, features, correlation=0.0, seed=0):
    """Return X, whose columns all share one correlation, and a y that few of them explain."""
    rng = np.random.default_rng(seed)
    own, common = rng.standard_normal((samples, features)), rng.standard_normal((samples, 1))
    X = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common
    return X, X[:, :6] @ rng.standard_normal(6) + 0.3 * rng.standard_normal(samples)


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)
