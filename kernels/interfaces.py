"""How a block update calls the terms of an objective."""

from numba import types

from asyncprox.kernels.closures import Interface

_MATRIX = types.float64[:, ::1]

#: ``prox(x, step, row, column)`` replaces x by argmin_u r(u) + ‖u − x‖² / (2 step). x is the
#: window of the whole variable whose first entry is at (row, column), cut only where the term
#: separates. A vector is a matrix of one column. Many threads may call it at once.
PROX = Interface(types.none, _MATRIX, types.float64, types.int64, types.int64)

#: ``gradient(x, out)`` writes the gradient of a smooth term at the whole variable x to out.
GRADIENT = Interface(types.none, _MATRIX, _MATRIX)
