"""Total-variation denoising of a 256×256 image, against scikit-image and PyProximal.

Each peer runs the fewest iterations that bring the objective within 1e-4 of the optimum, found
beforehand. We are given only the tolerance, and pay for knowing when to stop.
"""

import functools

import numpy as np
import pylops
import pyproximal
from common import parser, print_hardware, print_table, timed
from pyproximal.optimization.primaldual import PrimalDual
from skimage import data
from skimage.restoration import denoise_tv_chambolle

import asyncprox as ap

TOL = 1e-4
#: An image, the deviation of its noise, and the weight.
CASES = [("camera", 0.1, 0.1), ("moon", 0.05, 0.03), ("brick", 0.2, 0.2)]


def chambolle(noisy, weight, iterations):
    return denoise_tv_chambolle(noisy, weight, eps=0.0, max_num_iter=iterations)


def dual_fista(noisy, weight, iterations):
    term = pyproximal.TV(noisy.shape, weight, niter=iterations, rtol=0.0)
    return term.prox(noisy.ravel(), 1.0).reshape(noisy.shape)


def primal_dual(noisy, weight, iterations, step=0.04):
    """The step is the best of six from 0.005 to 0.1, on the first case."""
    gradient = pylops.Gradient(noisy.shape, kind="forward")
    fit, penalty = pyproximal.L2(b=noisy.ravel()), pyproximal.L21(2, weight)
    u = PrimalDual(fit, penalty, gradient, noisy.ravel(), step, 1 / (8 * step), niter=iterations)
    return u.reshape(noisy.shape)


PEERS = {"scikit-image": chambolle, "PyProximal TV": dual_fista, "PrimalDual": primal_dual}


def fewest_iterations(is_enough, most=8000):
    """Return a count that is enough and at most a tenth above one that is not, or None."""
    low, high = 50, 100
    while not is_enough(high):
        low, high = high, 2 * high
        if high > most:
            return None
    while high > 1.1 * low:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def compare(name, deviation, weight, repeats):
    image = getattr(data, name)()[::2, ::2] / 255
    noisy = image + deviation * np.random.default_rng(0).standard_normal(image.shape)
    loss, term = ap.smooth.LeastSquares(1, noisy), ap.prox.TotalVariation(weight)

    def objective(u):
        return loss.value(u) + term.value(u)

    goal = (1 + TOL) * objective(term.prox(noisy, tol=1e-7))
    problem = ap.Composite(loss, term)
    ours = [lambda: ap.solve(problem, tol=TOL).x[0], lambda: term.prox(noisy, tol=TOL)]
    assert all(objective(run()) <= goal for run in ours)
    times = [timed(run, repeats)[0] for run in ours]
    for peer in PEERS.values():
        count = fewest_iterations(lambda n, peer=peer: objective(peer(noisy, weight, n)) <= goal)
        run = functools.partial(peer, noisy, weight, count)
        times.append(timed(run, repeats, budget=1, warm_up=False)[0] if count else np.inf)
    ratios = (f"{min(times[2:]) / each:.1f}" for each in times[:2])
    return f"{name}, weight {weight}", *(f"{each:.3f}" for each in times), *ratios


if __name__ == "__main__":
    repeats = parser(__doc__).parse_args().repeats
    print_hardware()
    header = ["seconds", "solve", "prox", *PEERS, "times as fast: solve", "prox"]
    print_table(header, [compare(*case, repeats) for case in CASES])
