"""Sizes and checks of any Qobj, which never build a grid operator's matrix."""

from typing import Any

import numpy as np
from qutip import Qobj
from qutip.core.dimensions import Space

from .._base.arrays import Array
from .._base.checks import describe
from .._base.norms import norm_bound
from .data import GridData, as_sparse

_KINDS = {"ket": "a ket", "oper": "an operator"}


def operator_norm(op: Qobj) -> float:
    """Bound the spectral norm."""
    if isinstance(op.data, GridData):
        return op.data.largest()
    return norm_bound(as_sparse(op.data))


def apply(op: Qobj, columns: Array) -> Array:
    """Multiply an array, and drop no small entry."""
    return op.data.apply(columns) if isinstance(op.data, GridData) else as_sparse(op.data) @ columns


def largest(op: Qobj) -> float:
    """Return the size of the largest entry."""
    if isinstance(op.data, GridData):
        return op.data.largest()
    return float(abs(as_sparse(op.data).data).max(initial=0))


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


def space_of(value: Qobj) -> Space:
    """Return the space of a ket, operator or superoperator. A list of dims would lose an ENR."""
    return value._dims[0].oper[0] if value._dims[0].issuper else value._dims[0]


def dims(value: Qobj, name: str, space: Space, remedy: str = "") -> None:
    """Check that a ket, operator or superoperator belongs to `space`."""
    if space_of(value) != space or not (value.isket or value._dims[0] == value._dims[1]):
        sizes = f" ({value.shape[0]} levels, not {space.size})"
        raise ValueError(
            f"{name} has dims {value.dims}, which do not match the system's dims "
            f"{space.as_list()}{sizes * (value.dims[0] == space.as_list())}. "
            + (remedy or "Build it in the same space, with the same tensor structure.")
        )


def hermitian(op: Qobj, name: str, remedy: str) -> None:
    """Check relatively, which QuTiP's ``isherm`` does not."""
    size = largest(op)
    if isinstance(op.data, GridData):
        defect = op.data.from_flat(op.data.flat() - op.data.adjoint().flat()).largest()
        # A high wall must not hide an absorber elsewhere.
        V = op.data.potential
        size = min(
            size,
            abs(op.data.kinetic).max() + op.data.radii().max() + abs(V[abs(V.imag).argmax()]) * 1e4
            or size,
        )
    else:
        matrix = as_sparse(op.data)
        defect = abs((matrix - matrix.conj().T).data).max(initial=0)
    if defect > 1e-10 * size:
        raise ValueError(
            f"{name} must be Hermitian, but differs from its adjoint by up to "
            f"{defect:.3g}. {remedy}"
        )
