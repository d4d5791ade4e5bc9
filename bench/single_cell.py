"""Sparse PCA of generated cells: a large .h5ad file beside scanpy's PCA, and batches."""

import subprocess
import sys
import tempfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import scipy.sparse
from common import parser, print_hardware, print_rows, print_table
from workloads import gain

import asyncprox as ap

GENES, RANK, PROGRAMME = 2000, 50, 20
BATCH = 20_000

# Each runs in a process of its own, which prints its seconds and its peak memory.
MEASURED = """
import re, sys, time, anndata, numpy as np
{imports}
path = sys.argv[1]
def run(path):
    {job}
run(sys.argv[2])  # a small file, to load compiled code
start, used = time.perf_counter(), time.process_time()
run(path)
print(time.perf_counter() - start, time.process_time() - used)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
OPEN = "cells = anndata.read_h5ad(path, backed='r'); alpha = 0.05 * np.sqrt(cells.n_obs); "
OURS = {
    "`fit_transform`": OPEN + f"ap.SparsePCA({RANK}, alpha).fit_transform(cells)",
    "`fit_transform`, `scale=True, clip=10`": (
        OPEN + f"ap.SparsePCA({RANK}, 2 * alpha, scale=True, clip=10).fit_transform(cells)"
    ),
}
# Its default solver, which is the fastest on sparse data.
SCANPY = {"scanpy's `pca`": f"sc.pp.pca(anndata.read_h5ad(path), {RANK}, svd_solver='arpack')"}


def cells(count, seed=0):
    """Log counts, 8% non-zero. A cell runs two of 50 programmes of 20 genes, over noise."""
    rng = np.random.default_rng([seed, 1])
    rates = np.random.default_rng(0).lognormal(0, 1, GENES)
    background = rng.choice(GENES, (count, 130), p=rates / rates.sum())
    active = rng.choice(RANK, (count, 2, 1), p=np.linspace(2, 1, RANK) / (1.5 * RANK))
    programmes = (active * PROGRAMME + np.arange(PROGRAMME)).reshape(count, -1)
    genes = np.random.default_rng(1).permutation(GENES)[np.hstack([background, programmes])]
    values = np.hstack([np.ones(background.shape), rng.poisson(2, programmes.shape)])
    starts = np.arange(count + 1) * genes.shape[1]
    counts = scipy.sparse.csr_matrix((values.ravel(), genes.ravel(), starts), (count, GENES))
    counts.sum_duplicates()
    counts.eliminate_zeros()
    return counts.log1p().astype(np.float32)


def write(path, count):
    """Write the file in batches, so that the benchmark itself needs little memory."""
    anndata.settings.allow_write_nullable_strings = True
    anndata.AnnData(shape=(count, GENES)).write_h5ad(path)
    with h5py.File(path, "a") as file:
        anndata.io.write_elem(file, "X", cells(min(BATCH, count)))
        for top in range(BATCH, count, BATCH):
            anndata.io.sparse_dataset(file["X"]).append(cells(min(BATCH, count - top), top))
    return path


def measure(python, imports, job, path, small):
    script = MEASURED.format(imports=imports, job=job)
    command = [python, "-W", "ignore", "-c", script, path, small]
    seconds, used, kibibytes = subprocess.check_output(command, text=True).split()
    return f"{float(seconds):.1f}", f"{float(used):.1f}", f"{int(kibibytes) * 1024 / 1e9:.2f}"


def files(options):
    jobs = [(name, sys.executable, "import asyncprox as ap", job) for name, job in OURS.items()]
    if options.scanpy:
        jobs += [(name, options.scanpy, "import scanpy as sc", job) for name, job in SCANPY.items()]
    print_rows(["cells", "job", "seconds", "CPU seconds", "peak memory, GB"], ["---"] * 5)
    with tempfile.TemporaryDirectory() as folder:
        small = write(Path(folder) / "small.h5ad", 2500)
        for count in options.cells:
            path = write(Path(folder) / "cells.h5ad", count)
            for name, *job in jobs:
                print_rows((count, name, *measure(*job, path, small)))
    print()


def batches(_):
    X = cells(10_000).astype(np.float64)
    rows = []
    for settings in ({}, {"scale": True, "clip": 10}):
        Z = X.toarray()
        alpha = 5
        if "clip" in settings:
            Z = np.clip((Z - Z.mean(axis=0)) / Z.std(axis=0), -10, 10)
            alpha = 10
        model = ap.SparsePCA(RANK, alpha, **settings)
        for top in range(0, 10_000, 1000):
            model.partial_fit(X[top : top + 1000])
        whole = ap.SparsePCA(RANK, alpha).fit(Z)
        found, best = (gain(Z, np.float64(fit.components_), alpha) for fit in (model, whole))
        rows.append((settings, f"{found / best:.2%}"))
    print_table(["`partial_fit` of ten batches", "of one fit's gain"], rows)


def main():
    parts = {part.__name__: part for part in (files, batches)}
    options = parser(__doc__)
    options.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    options.add_argument("--cells", type=int, nargs="+", default=[1_000_000])
    options.add_argument("--scanpy", help="a Python interpreter that has scanpy")
    options = options.parse_args()
    print_hardware()
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
