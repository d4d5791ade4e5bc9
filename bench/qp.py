"""ADMM and A3DMM, with their defaults, on quadratic programs whose optima are known."""

import statistics

import numpy as np
from common import parser, print_table
from programs import AWKWARD, as_problem, maros_meszaros, planted

import asyncprox as ap

METHODS = {"ADMM": ap.ADMM(), "A3DMM": ap.A3DMM(), "default": None}


def summary(programs, method):
    """Solve pairs of a program and its optimum, and return the epochs and the worst error."""
    results = [ap.solve(as_problem(*program), method) for program, *_ in programs]
    errors = [
        abs((result.objective + constant) / optimum - 1)
        for result, (_, constant, optimum) in zip(results, programs, strict=True)
    ]
    epochs = [result.epochs for result in results]
    most = f" (at most {max(epochs)})" if len(epochs) > 1 else ""
    return f"{statistics.median_low(epochs)}{most}", f"{np.max(errors):.0e}"


def main():
    args = parser(__doc__).parse_args()
    published = maros_meszaros(args.data) if args.data.is_dir() else []
    families = {name: [case] for name, *case in published}
    for name, settings in AWKWARD.items():
        drawn = (planted(seed, **settings) for seed in range(args.repeats))
        families[name] = [(program, 0.0, optimum) for program, optimum in drawn]
    columns = (f"{name}: {what}" for name in METHODS for what in ("epochs", "error"))
    rows = [
        [name, *(cell for method in METHODS.values() for cell in summary(programs, method))]
        for name, programs in families.items()
    ]
    print_table(["program", *columns], rows)


if __name__ == "__main__":
    main()
