"""Our default call on C-ordered data, beside scikit-learn, skglm, celer and adelie.

Each peer runs at the loosest of its tolerances, by factors of ten, that brings the objective within
a relative 1e-6 of the optimum. All but the ℓ2 logistic regression fit an intercept.
"""

import itertools
import json
import statistics
import subprocess
import sys

import backend_peers
import numpy as np
from backend_peers import DESIGNS, JOBS, objectives, ours, race
from common import medians, parser, print_hardware, print_table
from sklearn.linear_model import Lasso

import asyncprox as ap

PEERS = ["sklearn", "adelie", "skglm", "celer"]
SHAPES = ["200x20", "2000x200", "200000x200", "1000x50000"]


def penalties(job, X, y, design="factor"):
    """Return a share of the largest α, a path down to a hundredth, or scikit-learn's C = 1."""
    if job == "l2_logistic":
        return np.array([1 / len(y)])
    largest = abs((y - y.mean()) @ X).max() / len(y)
    return largest * (
        np.geomspace(1, 0.01, 100) if job == "path" else np.array(DESIGNS[design][-1:])
    )


def our_times(shape, design, arguments):
    """Return our time for each job, and its penalties with their optima and the peers' patience."""
    X, y, labels = backend_peers.data(*shape, arguments.seed, design)
    times, problems = {}, {}
    for job in arguments.jobs:
        target = labels if "logistic" in job else y
        alphas = penalties(job, X, target, design)
        best = objectives(job, X, target, alphas, *ours(job, X, target, alphas, 1e-8))
        times[job] = race("ours", job, X, target, alphas, best, arguments.repeats)
        problems[job] = alphas.tolist(), best.tolist(), 1 + arguments.patience * times[job][0]
    return times, problems


def cell(found):
    if found is None:
        return "–"
    seconds, tol = found
    return f"{1e3 * seconds:.4g} ({tol:.0e})" if tol else f"over {1e3 * seconds:.4g}"


def compare(shape, design, arguments, process):
    own, problems = our_times(shape, design, arguments)
    request = {"names": arguments.peers, "problems": problems, "shape": shape, "design": design}
    request |= {"seed": arguments.seed, "repeats": arguments.repeats}
    print(json.dumps(request), file=process.stdin, flush=True)
    peers = json.loads(process.stdout.readline())
    for name in sorted(set(arguments.peers) - set(peers)):
        print(f"{name} is skipped: it is not installed for {arguments.python}\n")
    rows, ratios = [], []
    for job in arguments.jobs:
        found = [times.get(job) for times in peers.values()]
        quickest = min((each[0] for each in found if each), default=np.nan)
        ratios.append(quickest / own[job][0])
        cells = [cell(t) for t in (own[job], *found)]
        rows.append([job, *cells, f"{ratios[-1]:.2f}"])
    title = "{}×{}, {}: ms (tol)".format(*shape, design)
    print_table([title, "ours", *peers, "quickest peer / ours"], rows)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2f}\n")


def compare_bare_solve():
    X, y, _ = backend_peers.data(200, 20, 0)
    alpha = penalties("lasso", X, y)[0]
    calls = [
        lambda _: ap.solve(ap.Composite(ap.smooth.LeastSquares(X, y, 1 / 200), ap.prox.L1(alpha))),
        lambda _: Lasso(alpha).fit(X, y),
    ]
    own, theirs = (1e3 * seconds for seconds in medians(calls, 300))
    print(f"200×20: solve {own:.3f} ms with building the problem, Lasso.fit {theirs:.3f} ms\n")


def main():
    options = parser(__doc__)
    options.add_argument("--shapes", nargs="+", default=SHAPES, help="such as 200x20")
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    options.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    options.add_argument("--python", default=sys.executable, help="of the peers' environment")
    options.add_argument("--patience", type=float, default=4, help="of a peer, in our times")
    options.add_argument("--seed", type=int, default=0, help="of the data")
    arguments = options.parse_args()
    print_hardware()
    if "200x20" in arguments.shapes:
        compare_bare_solve()
    command = [arguments.python, backend_peers.__file__]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        for shape, design in itertools.product(arguments.shapes, arguments.designs):
            compare([int(side) for side in shape.split("x")], design, arguments, process)


if __name__ == "__main__":
    main()
