"""An exact step along the columns and rows that consist of outliers alone.

Moving τ from each of a line's k outliers into L saves α·k·τ, and adds at most √k·τ to ‖L‖*. So it
never hurts if α√k ≥ 1. The default α is on that very edge for every column. There the gain is of
second order, and ADMM would need millions of epochs to move a column in large units.
"""

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import ROOT_ROUNDING


def absorb_outlying_lines(X: Array, low: Array, alpha: float, knee: float, most: float) -> bool:
    """Add to L what all outliers of a line have in common, and return whether there was any.

    An outlier is an entry of X − L beyond ±knee, and stays one. No entry of L grows past ``most``.
    """
    moved = False
    for data, part in ((X, low), (X.T, low.T)):
        if alpha**2 * len(data) < 1 - ROOT_ROUNDING:
            continue
        inliers = np.abs(data - part) <= knee
        for line in np.flatnonzero(~inliers.any(axis=0)):
            rest = data[:, line] - part[:, line]
            sizes = np.abs(rest[~np.isnan(rest)])
            if alpha**2 * sizes.size >= 1 - ROOT_ROUNDING:
                step = min(sizes.min() - knee, most - np.abs(part[:, line]).max())
                if step > 0:
                    part[:, line] += step * np.sign(np.nan_to_num(rest))
                    moved = True
    return moved
