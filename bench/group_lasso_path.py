"""A path of 100 values of α, down to a hundredth of the largest, beside adelie, celer and skglm.

Every solver runs at the loosest of its tolerances, by factors of ten, that brings the objective at
every α within a relative 1e-6 of the best known. All fit an intercept.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import path_peers
import scipy.sparse
from common import parser, print_hardware, print_table
from sklearn.feature_extraction.text import TfidfTransformer

import asyncprox as ap

ACCURACY = 1e-6
SOLVERS = ["ours", "adelie", "celer", "skglm"]


def leukemia(folder):
    data = np.load(folder / "leukemia.npz")
    return np.asfortranarray(data["X"][:, :7120], float), data["y"].astype(float).ravel()


def newsgroups(folder):
    data = np.load(folder / "news20_words.npz")
    counts = scipy.sparse.csr_matrix((data["data"].astype(float), data["indices"], data["indptr"]))
    X = TfidfTransformer().fit_transform(counts)[:, :72230].tocsc()
    return X, np.where(data["labels"] < 10, 1.0, -1.0)


def write_job(folder, X, y, size):
    path = ap.GroupLasso(size, tol=1e-9).path(X, y, eps=0.01)
    job = {"y": y, "alphas": path.alphas}
    job["best"] = path_peers.objectives(X, y, size, path.alphas, path.coefs)
    if scipy.sparse.issparse(X):
        scipy.sparse.save_npz(folder / "X.npz", X, compressed=False)
    else:
        job["X"] = X
    np.savez(folder / "job.npz", **job)


def cell(name, folder, size, arguments):
    python = sys.executable if name == "ours" else arguments.python
    command = [python, path_peers.__file__, name, folder, size, ACCURACY, arguments.repeats]
    try:
        done = subprocess.run(
            map(str, command), stdout=subprocess.PIPE, timeout=arguments.patience, check=True
        )
    except subprocess.TimeoutExpired:
        return "unfinished"
    seconds, tol = map(float, done.stdout.split()[-2:])
    return f"{1e3 * seconds:.0f} (tol {tol:.0e})"


def main():
    options, designs = parser(__doc__), {"leukemia": leukemia, "newsgroups": newsgroups}
    options.add_argument("--jobs", nargs="+", choices=designs, default=list(designs))
    options.add_argument("--sizes", nargs="+", type=int, default=[1, 10], help="of the groups")
    options.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    options.add_argument("--python", default=sys.executable, help="of the peers' environment")
    options.add_argument("--patience", type=float, default=120, help="seconds for each solver")
    arguments = options.parse_args()
    print_hardware()
    for job in arguments.jobs:
        X, y = designs[job](arguments.data)
        for size in arguments.sizes:
            with tempfile.TemporaryDirectory() as folder:
                write_job(Path(folder), X, y, size)
                row = [cell(name, folder, size, arguments) for name in arguments.solvers]
            print_table(["milliseconds", *arguments.solvers], [[f"{job}, groups of {size}", *row]])


if __name__ == "__main__":
    main()
