"""Sizes and checks of any Qobj, which build no matrix that is not there."""

from typing import Any

import numpy as np
from qutip import Qobj
from qutip.core import data as layer
from scipy.sparse import csr_array

from . import Array, describe
from .matrices import SMALL, Matrix, norm_bound, stored
from .qutip_private import Space, dims_of, space_of

_KINDS = {"ket": "a ket", "oper": "an operator"}


class OwnLayer(layer.Data):
    """A QuTiP data layer of this package."""

    def to_sparse(self) -> csr_array:
        raise NotImplementedError


class MatrixFree(OwnLayer):
    """One that holds no matrix, and answers these questions without building it."""

    def apply(self, columns: Array) -> Array:
        """Multiply an array of shape (size, any)."""
        raise NotImplementedError

    def largest(self) -> float:
        """Bound the spectral norm."""
        raise NotImplementedError

    def skewness(self) -> tuple[float, float]:
        """Return the distance from the adjoint, and the size beside which that counts."""
        raise NotImplementedError


def as_sparse(data: layer.Data) -> csr_array:
    """Return a copy of any QuTiP data as a SciPy CSR array."""
    if isinstance(data, OwnLayer):
        return data.to_sparse()
    if isinstance(data, layer.CSR | layer.Dia):
        out = csr_array(data.as_scipy(), copy=True)
        out.sum_duplicates()
        return out
    return csr_array(data.to_array())


def as_matrix(data: layer.Data) -> Matrix:
    """Return a copy as an array if it is small, and otherwise as a CSR array."""
    return data.to_array() if data.shape[0] <= SMALL else as_sparse(data)


def operator_norm(op: Qobj) -> float:
    """Bound the spectral norm."""
    return op.data.largest() if isinstance(op.data, MatrixFree) else norm_bound(as_matrix(op.data))


def apply(op: Qobj, columns: Array) -> Array:
    """Multiply an array, and drop no small entry."""
    data = op.data
    return data.apply(columns) if isinstance(data, MatrixFree) else as_matrix(data) @ columns


def largest(op: Qobj) -> float:
    """Return the size of the largest entry."""
    if isinstance(op.data, MatrixFree):
        return op.data.largest()
    return float(abs(stored(as_matrix(op.data))).max(initial=0))


def qobj(value: Any, name: str, kind: str, space: Space | None = None) -> Qobj:
    """Return a finite Qobj of `kind`, with the dims `space` if these are given."""
    if not isinstance(value, Qobj) or value.type != kind:
        raise TypeError(f"{name} must be {_KINDS[kind]} as a Qobj, but is {describe(value)}.")
    if space is not None:
        dims(value, name, space)
    return finite(value, name)


def finite(value: Qobj, name: str) -> Qobj:
    if not np.isfinite(largest(value)):
        raise ValueError(f"{name} must be finite, but has a NaN or inf entry.")
    return value


def dims(value: Qobj, name: str, space: Space, remedy: str = "") -> None:
    """Check that a ket, operator or superoperator belongs to `space`."""
    if space_of(value) != space or not (value.isket or dims_of(value)[0] == dims_of(value)[1]):
        sizes = f" ({value.shape[0]} levels, not {space.size})"
        raise ValueError(
            f"{name} has dims {value.dims}, which do not match the system's dims "
            f"{space.as_list()}{sizes * (value.dims[0] == space.as_list())}. "
            + (remedy or "Build it in the same space, with the same tensor structure.")
        )


def hermitian(op: Qobj, name: str, remedy: str) -> None:
    """Check relatively, which QuTiP's ``isherm`` does not."""
    if isinstance(op.data, MatrixFree):
        defect, size = op.data.skewness()
    else:
        matrix = as_matrix(op.data)
        defect, size = (abs(stored(m)).max(initial=0) for m in (matrix - matrix.conj().T, matrix))
    if defect > 1e-10 * size:
        raise ValueError(
            f"{name} must be Hermitian, but differs from its adjoint by up to "
            f"{defect:.3g}. {remedy}"
        )
