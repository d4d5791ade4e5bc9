"""Lu, Li, Lin and Yan's Fast PALM and Fast PL-ADMM-PS: both theorems, and subspace clustering."""

import numpy as np
import scipy.sparse
from common import parser, print_table, save_figure
from papers import PUBLISHED, follow, panels, run
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import spectral_clustering
from sklearn.metrics import confusion_matrix

import asyncprox as ap

FIXED = {"rho": 1.0, "restart": False, **PUBLISHED}
FORMS = {"plain": False, "fast": True}
THEOREM_2_WEIGHT = 0.01 / 8  # its α, for three blocks and η = 1.01·3‖A‖²
#: The paper's accuracies on Yale B, plain and fast, by the number of people.
PAPER = {5: (94.06, 96.88), 8: (85.94, 90.82), 10: (75.31, 75.47)}
# The paper gives no weights for the two norms. These did best of eight pairs, on five people.
NUCLEAR, L1 = 0.03, 1e-4


def one_block(rows, size, seed=0):
    rng = np.random.default_rng(seed)
    fit = ap.smooth.LeastSquares(rng.standard_normal((rows, size)), rng.standard_normal(rows))
    return ap.Constrained([ap.Block(np.ones((1, size)), ap.prox.L1(), fit)], [1.0])


def three_blocks(size, seed=0, weight=1.0):
    rng = np.random.default_rng(seed)
    A, C, D = rng.standard_normal((3, 3, size, size))
    norms = ap.prox.L1(), ap.prox.Nuclear(), ap.prox.L21()
    fits = [ap.smooth.LeastSquares(C[j], D[j], weight) for j in range(3)]
    blocks = [ap.Block(A[j], norms[j], fits[j]) for j in range(3)]
    return ap.Constrained(blocks, rng.standard_normal((size, size)))


def convergence(problem, method, best, epochs, weight=1.0, every=1):
    """Return f(x) − f* + ⟨y*, r⟩ + weight·‖r‖²/2, the left side of both theorems, at each check."""

    def gap(iterate):
        r = sum(block.A @ x for block, x in zip(problem.blocks, iterate.x, strict=True)) - problem.b
        return iterate.objective - best.objective + np.vdot(best.y + weight / 2 * r, r)

    return follow(problem, method, epochs, gap, check_every=every)[0]


def theorem_1(problem, best, epochs):
    """Return the bound on the fast form after 1, 2, … epochs from 0."""
    distance = problem.blocks[0].smooth.lipschitz * np.sum(best.x[0] ** 2) + np.sum(best.y**2)
    return 2 * distance / np.arange(2, epochs + 2) ** 2


def compare(title, curves, every, ax):
    for label, values in curves.items():
        ax.semilogy(every * np.arange(1, len(values) + 1), values, label=label)
    ax.set(title=title, xlabel="epoch", ylabel="convergence function")
    ax.legend()
    return title, *(f"{values[-1]:.2g}" for values in curves.values())


def proximal_alm(axes, epochs=1000):
    for shape, ax in zip([(100, 300), (300, 500), (500, 800)], axes, strict=True):
        problem = one_block(*shape)
        best = ap.solve(problem, ap.ProximalALM(fast=True), tol=1e-10)
        curves = {
            form: convergence(problem, ap.ProximalALM(fast, inner_tol=1e-6, **FIXED), best, epochs)
            for form, fast in FORMS.items()
        }
        curves["Theorem 1"] = theorem_1(problem, best, epochs)
        row = compare("ProximalALM, {}×{}".format(*shape), curves, 1, ax)
        yield *row, f"{np.max(curves['fast'] / curves['Theorem 1']):.2g}", "at most 1"


def parallel_splitting(sizes, axes, epochs=1000):
    for size, ax in zip(sizes, axes, strict=False):
        problem, rho = three_blocks(size, weight=0.1), 1 / size  # ρ‖A‖² is then the same for all
        fast = ap.solve(problem, ap.PLADMMPS(fast=True))
        best, curves = ap.solve(problem, ap.PLADMMPS(fast=True), tol=1e-9, x0=fast), {}
        for form, is_fast in FORMS.items():
            method = ap.PLADMMPS(is_fast, **FIXED | {"rho": rho})
            curves[form] = convergence(problem, method, best, epochs, rho * THEOREM_2_WEIGHT, 20)
        row = compare(f"PLADMMPS, {size}×{size}", curves, 20, ax)
        behind = np.flatnonzero(curves["fast"] > curves["plain"])
        lead = 20 * behind[0] if behind.size else epochs
        yield *row, lead, ap.solve(problem, ap.PLADMMPS()).epochs, fast.epochs


def self_expression(X, nuclear, l1):
    """Return min nuclear·‖Z‖* + l1·‖Z‖₁ + ‖XZ − X‖²/2 with 1ᵀZ = 1ᵀ, with a copy of Z per norm."""
    n = X.shape[1]
    eye, ones = scipy.sparse.eye_array(n), scipy.sparse.csr_array(np.ones((1, n)))
    blocks = [
        ap.Block(scipy.sparse.vstack([eye, ones]), ap.prox.L1(l1), ap.smooth.LeastSquares(X, X)),
        ap.Block(scipy.sparse.vstack([-eye, 0 * ones]), ap.prox.Nuclear(nuclear)),
    ]
    return ap.Constrained(blocks, np.vstack([np.zeros((n, n)), np.ones(n)]))


def accuracy(Z, labels):
    found = spectral_clustering(abs(Z) + abs(Z.T), n_clusters=labels.max() + 1, random_state=0)
    counts = confusion_matrix(labels, found)
    return counts[linear_sum_assignment(-counts)].sum() / labels.size


def faces(data, people, directions=9, skipped=3):
    """Return the first people's faces as unit columns, in some principal directions a person.

    The leading directions, which hold the lighting, may be skipped.
    """
    archive = np.load(data / "yaleb_faces.npz")
    labels = np.unique(archive["y"], return_inverse=True)[1].ravel()
    X = archive["X"][labels < people].T.astype(float)
    _, values, vt = np.linalg.svd(X / np.linalg.norm(X, axis=0), full_matrices=False)
    X = (values[:, None] * vt)[skipped : skipped + directions * people]
    return X / np.linalg.norm(X, axis=0), labels[labels < people]


def clustering(data, counts, axes, epochs=1000):
    for people, ax in zip(counts, axes, strict=False):
        X, labels = faces(data, people, directions=6, skipped=0)
        problem = self_expression(X, NUCLEAR, L1)
        results = [run(problem, ap.PLADMMPS(f), epochs, check_every=20) for f in FORMS.values()]
        for form, result in zip(FORMS, results, strict=True):
            ax.plot(result.history["epoch"], result.history["objective"], label=form)
        ax.set(title=f"Yale B, {people} people", xlabel="epoch", ylabel="objective")
        ax.legend()
        objectives = (f"{result.objective:.4f}" for result in results)
        accuracies = (f"{100 * accuracy(result.x[0], labels):.2f}" for result in results)
        yield people, *objectives, *accuracies, *PAPER[people]


def main():
    options = parser(__doc__)
    options.add_argument(
        "--sizes", type=int, nargs="*", default=[100, 300, 500], help="three blocks"
    )
    options.add_argument("--people", type=int, nargs="*", choices=PAPER, default=list(PAPER))
    arguments = options.parse_args()
    figure, axes = panels(3, 3)
    print("The convergence function after 1000 epochs of the published iterations\n")
    header = ["problem", *FORMS, "bound", "largest fast / bound", "paper"]
    print_table(header, proximal_alm(axes[0]))
    header = ["problem", *FORMS, "fast leads until", *(f"{form}, epochs to 1e-6" for form in FORMS)]
    print_table(header, parallel_splitting(arguments.sizes, axes[1]))
    if arguments.data.is_dir():
        print("Subspace clustering, after 1000 epochs with the defaults\n")
        columns = (
            f"{what}, {form}" for what in ("objective", "% right", "paper") for form in FORMS
        )
        print_table(["people", *columns], clustering(arguments.data, arguments.people, axes[2]))
    save_figure(figure, "paper_fast_palm")


if __name__ == "__main__":
    main()
