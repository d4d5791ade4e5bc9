"""Sparse PCA on data of a server's size: speed, memory and simulated scaling."""

import time
import tracemalloc
import warnings

from common import medians, parser, print_hardware, print_rows, second_core, timed
from sklearn.decomposition import PCA
from workloads import gain, server_workloads

import asyncprox as ap

BANDWIDTH = 200e9  # bytes a second, of the simulated server


def speed(X, k, alpha, repeats):
    """Every fit has the same seed, and so the same start."""
    settings = ({"n_jobs": 2}, {"n_jobs": 1}, {"n_jobs": 2, "solver": "sapalm"})
    models = [ap.SparsePCA(k, alpha, random_state=0, **options) for options in settings]
    fits = [lambda _, model=model: model.fit(X) for model in models]
    two, one, lock_free = medians(fits, repeats)
    ceiling = second_core()
    plain = timed(lambda: PCA(k).fit(X), repeats, budget=6, warm_up=False)[0]
    time.sleep(0.2)  # until its BLAS threads have stopped spinning
    return {
        "fit": f"{two:.2f} s",
        "epochs": models[0].n_iter_,
        "gain": f"{gain(X, models[0].components_, alpha):.7g}",
        "two workers against one": f"{one / two:.2f}×",
        "the machine's own": f"{ceiling:.2f}×",
        "against lock-free": f"{lock_free / two:.2f}×",
        "against PCA": f"{plain / two:.2f}×",
    }


def memory(X, k, alpha, repeats):
    def peak(solver, workers):
        tracemalloc.start()
        # The peak comes early, and 64 threads crawl on a small machine.
        ap.SparsePCA(k, alpha, solver=solver, n_jobs=workers, max_iter=8, random_state=0).fit(X)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    row = {}
    for solver in ("palm", "sapalm"):
        two, many = peak(solver, 2), peak(solver, 64)
        row[f"{solver}: peak on 2, and on 64"] = f"{two / 1e6:.0f} MB, {many / two:.2f}×"
    return row


def scaling(X, k, alpha, repeats):
    model = ap.SparsePCA(k, alpha, n_jobs=2, random_state=0)
    options = {"workers": (1, 2, 16, 64), "bandwidth": BANDWIDTH, "repeats": repeats}
    one, two, *more = ap.lab.predict_fit(model, X, **options)
    real = timed(lambda: model.fit(X), repeats, warm_up=False)[0]
    return {
        "serial": f"{one['serial_seconds'] / one['seconds']:.1%}",
        "error of the prediction for two": f"{two['seconds'] / real - 1:+.0%}",
    } | {f"{run['workers']} workers, simulated": f"{run['speedup']:.1f}×" for run in more}


def delay(X, k, alpha, repeats):
    """PALM's epochs do not depend on the workers, but those of the lock-free solver may."""
    model = ap.SparsePCA(k, alpha, solver="sapalm", random_state=0)
    runs = ap.lab.predict_fit(model, X, workers=(1, 64), bandwidth=BANDWIDTH, repeats=1)
    return {"lock-free epochs on 1, and on 64": ", ".join(str(run["epochs"]) for run in runs)}


def warm_up(X, k, alpha):
    """Load the kernels for this kind of data."""
    part = X[:9000] if X.size < X.shape[0] * X.shape[1] else X[:2100, :2100].copy()
    for solver in ("palm", "sapalm"):
        ap.SparsePCA(k, alpha, solver=solver, max_iter=1).fit(part)


def main():
    parts = {part.__name__: part for part in (speed, memory, scaling, delay)}
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options.add_argument("--workloads", nargs="+", default=[""], help="parts of their names")
    options.add_argument("--shrink", type=int, default=1, help="divide each side by this")
    args = options.parse_args()
    warnings.simplefilter("ignore", ap.ConvergenceWarning)
    print_hardware()
    header = None
    for name, make, k, alpha in server_workloads(args.data, args.shrink):
        if any(wanted in name for wanted in args.workloads):
            warm_up(X := make(), k, alpha)
            row = {"workload": name}
            for part in args.only:
                row |= parts[part](X, k, alpha, args.repeats)
            if header is None:  # a row at a time, since the whole takes many minutes
                print_rows(header := list(row), ["---"] * len(row))
            print_rows(row.values())


if __name__ == "__main__":
    main()
