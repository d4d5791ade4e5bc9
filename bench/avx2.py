"""How much of the lead over scikit-learn is left on a CPU with AVX2 alone.

Run it on a CPU with AVX-512. Both sides are timed as they are, and then with the kernels and
OpenBLAS confined to Haswell's instructions.
"""

import json
import os
import statistics
import subprocess
import sys
import warnings

import numpy as np
import scipy.sparse
from common import parser, print_hardware, print_table, timed
from sklearn import decomposition
from sklearn.datasets import load_digits
from workloads import planted

import asyncprox as ap

HASWELL = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+lzcnt,+movbe,+popcnt,+sse4.2",
    "OPENBLAS_CORETYPE": "Haswell",
}


def fits(folder):
    """Yield the estimator's name, the data's name, the data, our model and scikit-learn's."""
    for name, X, rank, alpha in (
        ("digits", load_digits().data, 10, 20.0),
        ("planted, 500×5000", planted(500, 5000, 10), 10, 3.0),
        ("planted, 2000×2000", planted(2000, 2000, 20), 20, 3.0),
    ):
        peer = decomposition.SparsePCA(rank, alpha=alpha, method="cd", random_state=0)
        yield "sparse PCA", name, X, ap.SparsePCA(rank, alpha, random_state=0), peer
    faces = np.load(folder / "yaleb_faces.npz")["X"] / 255
    cells = scipy.sparse.load_npz(folder / "pbmc_facs.npz").astype(float).log1p()
    for name, X, rank in (("Yale B", faces, 20), ("Yale B", faces, 50), ("pbmc_facs", cells, 10)):
        peer = decomposition.NMF(rank, random_state=0)
        yield "NMF", f"{name}, rank {rank}", X, ap.NMF(rank), peer


def seconds(model, X, repeats, **options):
    return timed(lambda: model.fit(X), repeats, **options)[0]


def time_this_target(arguments):
    warnings.simplefilter("ignore")
    return [
        [
            kind,
            name,
            seconds(ours, X, 3 * arguments.repeats, budget=3),
            seconds(peer, X, arguments.repeats, budget=5, warm_up=False),
        ]
        for kind, name, X, ours, peer in fits(arguments.data)
    ]


def time_target(settings):
    native = {name: value for name, value in os.environ.items() if name not in HASWELL}
    command = [sys.executable, *sys.argv, "--this-target"]
    return json.loads(subprocess.check_output(command, env=native | settings))


def main():
    options = parser(__doc__)
    options.add_argument("--this-target", action="store_true", help="print one target's seconds")
    arguments = options.parse_args()
    if arguments.this_target:
        print(json.dumps(time_this_target(arguments)))
        return
    print_hardware()
    rows, shares = [], {}
    for native, avx2 in zip(time_target({}), time_target(HASWELL), strict=True):
        kind, name = native[:2]
        row = [kind, name]
        leads = []
        for *_, ours, theirs in (native, avx2):
            leads.append(theirs / ours)
            row += [f"{ours * 1e3:.0f} ms", f"{leads[-1]:.1f}×"]
        shares.setdefault(kind, []).append(leads[1] / leads[0])
        rows.append([*row, f"{shares[kind][-1]:.0%}"])
    for kind, kept in shares.items():
        rows.append([kind, "geometric mean", *[""] * 4, f"{statistics.geometric_mean(kept):.0%}"])
    print_table(["", "data", "ours", "lead", "ours, AVX2", "lead, AVX2", "kept"], rows)


if __name__ == "__main__":
    main()
