"""What the reproductions of the papers share."""

import warnings

import numpy as np

import asyncprox as ap

#: The settings that leave a constrained method as its paper has it.
PUBLISHED = {"adaptive": False, "equilibrate": False}


def run(problem, method, epochs, **options):
    """Solve for a fixed number of epochs, with none of the warnings that an experiment provokes."""
    options = {"tol": 0.0, "seed": 0, "check_every": 1} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", ap.ConvergenceWarning)
        return ap.solve(problem, method, max_epochs=epochs, **options)


def follow(problem, method, epochs, measure, until=-np.inf, **options):
    """Return ``measure(iterate)`` at each check, and the result. Stop once it is below a value."""
    values = []

    def note(iterate):
        values.append(measure(iterate))
        return np.all(values[-1] < until)

    result = run(problem, method, epochs, callback=note, **options)
    return np.array(values), result


def panels(rows, columns):
    """Return a figure and its grid of axes."""
    from matplotlib.figure import Figure

    figure = Figure((4.2 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)
