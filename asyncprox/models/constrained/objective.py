"""The terms of a constrained problem, bound for the kernels and grouped for evaluation."""

import functools
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from asyncprox.certificates.constrained.terms import sharing_key
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import GRADIENT, PROX
from asyncprox.kernels.models.constrained.lagrangian import BlockTerms
from asyncprox.problems.constrained import Constrained
from asyncprox.prox import Prox
from asyncprox.smooth import Quadratic


class StackedObjective:
    """Σ (smoothⱼ + proxⱼ)(xⱼ) + smooth(x), on the stacked x. Equal terms share their work.

    Attributes
    ----------
    proxes
        Each block's `PROX` closure.
    penalties
        Each prox that is not an indicator, with the rows of x and the first block it acts on.
    smooths
        Each smooth term, the coupling one included, with its rows of x and its closure.
    """

    def __init__(self, problem: Constrained) -> None:
        self._problem = problem
        self.proxes: list[Closure] = []
        self.penalties: list[tuple[Prox, slice, int]] = []
        self.smooths: list[tuple[Any, slice, Closure]] = []
        unused = Quadratic(0.0, [0.0]).bind((1,))
        gradients = [unused] * len(problem.blocks)
        self._coupling = unused
        bound: dict[Hashable, Closure] = {}
        keys = functools.cache(sharing_key)
        previous = None
        columns = problem.b.shape[1:]
        for j, (block, own) in enumerate(zip(problem.blocks, problem.spans, strict=True)):
            key = keys(block.prox)
            span = own
            shape = (span.stop - span.start, *columns)
            closure = bound.get((key, shape))
            if closure is None or getattr(block.prox, "warm_started", False):
                closure = bound[key, shape] = block.prox.bind(shape)
            self.proxes.append(closure)
            if not block.prox.is_indicator:
                first = j
                if key == previous and isinstance(key, tuple) and block.prox.separable == "entries":
                    _, earlier, first = self.penalties.pop()
                    span = slice(earlier.start, span.stop)
                self.penalties.append((block.prox, span, first))
            previous = key
            if block.smooth is not None:
                gradients[j] = block.smooth.bind(shape)
                self.smooths.append((block.smooth, own, gradients[j]))
        if problem.smooth is not None:
            self._coupling = problem.smooth.bind((problem.stacked_shape[0], *columns))
            self.smooths.append((problem.smooth, slice(None), self._coupling))
        self._smooth = np.array([block.smooth is not None for block in problem.blocks])
        self._gradients = GRADIENT.table(gradients)
        self._solves = PROX.table(self.proxes)

    def bind(
        self, solves: dict[int, Closure], absorbed: Collection[int], ridge: Array
    ) -> BlockTerms:
        """Return the terms for the kernels.

        The factored blocks are the keys of ``solves``. The closures of those ``absorbed`` add
        the smooth term's gradient themselves.
        """
        smooth = self._smooth.copy()
        factored = np.zeros_like(self._smooth)
        table = self._solves
        smooth[list(absorbed)], factored[list(solves)] = False, True
        if solves:
            table = PROX.table([solves.get(j, prox) for j, prox in enumerate(self.proxes)])
        return BlockTerms(
            solve=table,
            gradient=self._gradients,
            smooth=smooth,
            factored=factored,
            ridge=ridge,
            coupling=self._coupling,
            coupled=self._problem.smooth is not None,
        )

    def value(self, x: Array, known: dict[int, float]) -> float:
        """Return the objective without its indicators, given the ``known`` blocks' prox values."""
        x = self.shaped(x)
        total = sum(term._value(x[span]) for term, span, _ in self.smooths)
        for prox, span, block in self.penalties:
            total += known[block] if block in known else prox._value(x[span])
        return float(total)

    def gradient(self, x: Array) -> Array:
        """Return the gradient of all smooth terms."""
        total = np.zeros(x.shape)
        for _, span, closure in self.smooths:
            part = np.empty_like(x[span])
            closure(x[span], part)
            total[span] += part
        return total

    def shaped(self, x: Array) -> Array:
        """Return the stacked x as a vector, if b is one."""
        return x.reshape(len(x), *self._problem.b.shape[1:])
