"""Norms, products and argument checks for a Qobj in any data layer.

These functions never build the matrix of an operator that holds none, and they use no absolute
tolerance, so they work in any units. QuTiP's own would do both. `MatrixFree` says what they
need from the data layers of grids, which are defined in ``_grid/data.py``.
"""

from typing import Any, TypeGuard

import numpy as np
from qutip import Qobj
from qutip.core import data as layer
from scipy.sparse import csr_array

from . import Array, describe
from .matrices import SMALL, Matrix, norm_bound, stored
from .qutip_private import Space, dims_of, space_of

_KINDS = {"ket": "a ket", "oper": "an operator"}


class MatrixFree(layer.Data):
    """The base class of this package's QuTiP data layers, which can act without a matrix.

    `apply`, `largest` and `skewness` are used unless the data `holds_matrix` anyway.
    """

    holds_matrix = False

    def to_sparse(self) -> csr_array:
        """Return the operator as a SciPy CSR array."""
        raise NotImplementedError

    def apply(self, columns: Array) -> Array:
        """Return ``operator @ columns``, for `columns` of shape (size, any)."""
        raise NotImplementedError

    def largest(self) -> float:
        """Return an upper bound on the operator's spectral norm."""
        raise NotImplementedError

    def skewness(self) -> tuple[float, float]:
        """Return the size of ``A - A.dag()`` for this operator A, and that of A itself."""
        raise NotImplementedError


def is_matrix_free(data: layer.Data) -> TypeGuard[MatrixFree]:
    """Tell whether QuTiP data is stored without its matrix."""
    return isinstance(data, MatrixFree) and not data.holds_matrix


def generic_vector(size: int) -> Array:
    """Return a column of random phases, of shape (size, 1), which is the same in every call.

    Two operators that map it to the same image are equal, but for a chance of measure zero. The
    squared norm of an image estimates the sum of the squared magnitudes of the operator's entries.
    """
    return np.exp(2j * np.pi * np.random.default_rng(0).random((size, 1)))


def as_sparse(data: layer.Data) -> csr_array:
    """Return a copy of any QuTiP data as a SciPy CSR array."""
    if isinstance(data, MatrixFree):
        return data.to_sparse()
    if isinstance(data, layer.CSR | layer.Dia):
        out = csr_array(data.as_scipy(), copy=True)
        out.sum_duplicates()
        return out
    return csr_array(data.to_array())


def as_matrix(data: layer.Data) -> Matrix:
    """Return a copy of any QuTiP data: a NumPy array up to `SMALL` rows, and else a CSR array."""
    return data.to_array() if data.shape[0] <= SMALL else as_sparse(data)


def operator_norm(op: Qobj) -> float:
    """Return an upper bound on the spectral norm of `op`."""
    return op.data.largest() if is_matrix_free(op.data) else norm_bound(as_matrix(op.data))


def apply(op: Qobj, columns: Array) -> Array:
    """Return ``op @ columns`` for an array of shape (size, any), without QuTiP's tidying up."""
    data = op.data
    return data.apply(columns) if is_matrix_free(data) else as_matrix(data) @ columns


def largest(op: Qobj) -> float:
    """Return the largest magnitude of an entry; for a matrix-free operator, a bound on its norm."""
    if is_matrix_free(op.data):
        return op.data.largest()
    return float(abs(stored(as_matrix(op.data))).max(initial=0))


def qobj(value: Any, name: str, kind: str, space: Space | None = None) -> Qobj:
    """Return the argument `value`, if it is a finite Qobj of the type `kind`, "ket" or "oper".

    If a Hilbert `space` is given, it must belong to that too. Errors call it `name`.
    """
    if not isinstance(value, Qobj) or value.type != kind:
        raise TypeError(f"{name} must be {_KINDS[kind]} as a Qobj, but is {describe(value)}.")
    if space is not None:
        dims(value, name, space)
    return finite(value, name)


def finite(value: Qobj, name: str) -> Qobj:
    """Return the Qobj `value`, if none of its entries is NaN or infinite."""
    if not np.isfinite(largest(value)):
        raise ValueError(f"{name} must be finite, but has a NaN or inf entry.")
    return value


def dims(value: Qobj, name: str, space: Space, remedy: str = "") -> None:
    """Raise ValueError unless a ket, an operator or a superoperator belongs to `space`."""
    if space_of(value) != space or not (value.isket or dims_of(value)[0] == dims_of(value)[1]):
        sizes = f" ({value.shape[0]} levels, not {space.size})"
        raise ValueError(
            f"{name} has dims {value.dims}, which do not match the system's dims "
            f"{space.as_list()}{sizes * (value.dims[0] == space.as_list())}. "
            + (remedy or "Build it in the same space, with the same tensor structure.")
        )


def hermitian(op: Qobj, name: str, remedy: str) -> None:
    """Raise ValueError unless `op` equals its adjoint, to 1e-10 of its own size.

    QuTiP's ``isherm`` has an absolute tolerance, which any operator in small enough units would
    pass.
    """
    if is_matrix_free(op.data):
        defect, size = op.data.skewness()
    else:
        matrix = as_matrix(op.data)
        defect, size = (abs(stored(m)).max(initial=0) for m in (matrix - matrix.conj().T, matrix))
    if defect > 1e-10 * size:
        raise ValueError(
            f"{name} must be Hermitian, but differs from its adjoint by up to "
            f"{defect:.3g}. {remedy}"
        )
