"""Fit sparse PCA to handwritten digits, and save a picture of the components."""

import sys

from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import asyncprox as ap

picture = sys.argv[1] if len(sys.argv) > 1 else "components.png"
print("The first run compiles the kernels, which takes some seconds.", flush=True)
model = ap.SparsePCA(n_components=10, alpha=20, verbose=True).fit(load_digits().data)
print(model.result_)
print(f"non-zero loadings: {(model.components_ != 0).sum()} of {model.components_.size}")
print(f"variance explained, by projection: {model.projected_variance_ratio_.sum():.1%}")

figure = Figure(figsize=(7, 2.7), layout="constrained")
axes = model.plot_loadings(image_shape=(8, 8), ax=figure.subplots())
axes.set_title("Ten sparse components of handwritten digits")
figure.savefig(picture, dpi=100)
print(f"saved {picture}")
