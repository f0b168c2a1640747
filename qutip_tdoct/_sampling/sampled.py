"""A ket or an operator on given times, as fixed Qobj with a table of coefficients.

`Sampled` is that form. `plus_function` brings a function that returns a Qobj into it. The functions
after that check a `Sampled` (`normalised`, `unitary`, `hermitian`) or bound its values.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from qutip import Qobj
from qutip.core import data as layer
from scipy import sparse

from .._grid.data import LARGEST_MATRIX, GridData, as_grid_data, is_product
from .._grid.gaussian import SampledGaussian
from .._grid.mesh import Embedding, common_embedding
from .._grid.operator import linearised
from .._numerics.eigensolvers import lowest_levels, lowest_ritz_value
from .._numerics.span import Span
from .._utils import Array, qobjs, side_by_side, squeeze_rows
from .._utils.functions import Values, qobj_at
from .._utils.matrices import SMALL
from .._utils.qobjs import as_matrix, as_sparse, operator_norm
from .._utils.qutip_private import dims_of
from .._utils.validate import Undefined

_SEEDS = 8  # The times, far apart, from which the span of a function's values begins.
_MOST_VECTORS = 4  # Past this many, a sampled ket or potential is kept as a table.


@dataclass(frozen=True)
class Sampled:
    """A ket, a bra or an operator whose value at the time with index n is

        sum_k coefficients[n, k] parts[k] + table[n] + the gaussians at n

    A single row of coefficients stands for all times.
    """

    parts: list[Qobj]
    coefficients: Array  # (times or 1, parts)
    zero: Qobj  # Has the type and the dims of the whole.
    embedding: Embedding | None = None
    table: Array | None = None  # (times, levels): a ket or a potential for each time.
    gaussians: list[SampledGaussian] = field(default_factory=list)
    # The optimised names that it takes. All of the above is then its value near their guesses,
    names: frozenset[str] = frozenset()
    named: Callable[[Values], "Sampled"] | None = None  # and this gives it for any other values.

    @property
    def terms(self) -> list[tuple[Qobj, Array]]:
        """Each part with its coefficients, which have the shape (times or 1,)."""
        return list(zip(self.parts, self.coefficients.T, strict=True))

    def without_table(self) -> "Sampled":
        """Return the same ket or operator, with its `table` written as further parts."""
        if self.table is None:
            return self
        span = Span(len(self.table), "a function")
        for n, row in enumerate(self.table):
            span.add(n, row)
        parts = [from_row(row, self.zero, self.embedding) for row in span.basis]
        return replace(self, table=None).plus(parts, span.coefficients)

    def plus_table(self, table: Array) -> "Sampled":
        """Return the sum with a further ket or potential at each time, of shape (times, levels)."""
        total = table if self.table is None else table + self.table
        return replace(self, table=np.asarray(total, complex))

    def plus(self, parts: list[Qobj], coefficients: Array) -> "Sampled":
        """Return the sum with further `parts`, with coefficients of shape (times or 1, parts)."""
        joined = side_by_side(self.coefficients, coefficients)
        return replace(self, parts=self.parts + parts, coefficients=joined)

    def hermitian_parts(self) -> list["Sampled"]:
        """Return the Hermitian operators A and B for which this one is ``A + i B``.

        All their parts are Hermitian, and all their coefficients real.
        """
        parts, columns = [], []
        for part, c in self.terms:
            unit = part / (size := qobjs.largest(part) or 1.0)  # QuTiP drops small entries.
            parts += [unit + unit.dag(), -1j * (unit - unit.dag())]
            columns += [0.5 * size * c, 0.5j * size * c]
        coefficients, halves = np.reshape(columns, (-1, len(self.coefficients))).T, []
        for take, gaussians in ((np.real, self.gaussians), (np.imag, [])):
            kept = [k for k, op in enumerate(parts) if take(columns[k]).any() and qobjs.largest(op)]
            table = None if self.table is None else take(self.table) + 0j
            own, weights = [parts[k] for k in kept], take(coefficients[:, kept]) + 0j
            halves.append(Sampled(own, weights, self.zero, self.embedding, table, gaussians))
        return halves

    def rows(self, at: Array | slice = slice(None)) -> Array:
        """Return the flattened entries, of shape (times or 1, entries), at all times or `at` some.

        This builds full matrices, so it is for small objects only.
        """
        entries = np.array([part.full().ravel() for part in self.parts])
        coefficients = self.coefficients[at] if len(self.coefficients) > 1 else self.coefficients
        rows = coefficients @ entries.reshape(-1, np.prod(self.zero.shape))
        return rows if self.table is None else rows + self.table[at]


def from_row(row: Array, zero: Qobj, embedding: Embedding | None) -> Qobj:
    """Return a row of a table as a Qobj like `zero`: a ket, or a potential on the grid."""
    return Qobj(row[:, None] if zero.isket else GridData(embedding, 0, row), dims_of(zero))


def same_dims(zero: Qobj, value: Qobj, name: str) -> Qobj:
    """Return `value`, a term of the argument `name`, if it has the dims of `zero`."""
    if dims_of(value) != dims_of(zero):
        raise ValueError(
            f"All terms of {name} must have the same dims at all times, but "
            f"there are {zero.dims} and {value.dims}."
        )
    return value


def plus_function(out: Sampled, function: Callable[..., Qobj], name: str, times: Array) -> Sampled:
    """Return ``out + function(t)`` on `times`, with the few Qobj that span its values as parts.

    Kets and potentials that span more than a few dimensions go into the table instead.
    """
    embedding, zero, dims = out.embedding, out.zero, dims_of(out.zero)
    vectors = Span(len(times), name, _MOST_VECTORS)  # Kets, or potentials.
    rests, matrices = Span(len(times), name), Span(len(times), name)

    def finite(values: Array, t: float) -> Array:
        if not np.isfinite(values).all():
            raise Undefined(f"{name} must be finite, but has NaN or inf at t = {t:g}.")
        return values

    def add(n: int, t: float) -> None:
        nonlocal embedding
        data = same_dims(zero, qobj_at(function, name, t), name).data
        if isinstance(data, GridData):
            embedding = common_embedding(embedding, data.embedding, what=f"The values of {name}")
            rest = GridData(embedding, data.kinetic, 0, data.couplings, (), data.interaction)
            rests.add(n, finite(rest.flat(), t))
            vectors.add(n, finite(data.potential, t))
        elif zero.isket:
            vectors.add(n, finite(data.to_array()[:, 0], t))
        elif zero.shape[0] <= SMALL or isinstance(data, layer.Dense):
            matrices.add(n, finite(data.to_array().ravel(), t))
        else:
            finite((matrix := as_sparse(data)).data, t)
            matrices.add_matrix(n, matrix)

    # Neighbours in time are nearly parallel, and a basis made of those would amplify rounding.
    with contextlib.suppress(Undefined):  # The error is to name the first time at which it fails.
        for n in (np.arange(_SEEDS) * 0.618034 % 1 * len(times)).astype(int):
            add(n, float(times[n]))
    for n, t in enumerate(times.tolist()):
        add(n, t)
    blank = GridData(embedding, 0, np.zeros(zero.shape[0]))
    indices = np.divmod(matrices.keys, zero.shape[1])
    for span, make in (
        (vectors, lambda row: from_row(row, zero, embedding)),
        (rests, lambda row: Qobj(blank.from_flat(row), dims)),
        (matrices, lambda row: Qobj(sparse.csr_matrix((row, indices), zero.shape), dims)),
    ):
        out = out.plus(list(map(make, span.basis)), squeeze_rows(span.coefficients))
    if vectors.table is not None:
        out = out.plus_table(vectors.table)
    return replace(out, embedding=embedding)


# A path may be interpolated from times of its own, which costs it some norm.
_FIXED_TOLERANCE, _PATH_TOLERANCE = 1e-6, 1e-2


def normalised(ket: Sampled, name: str, times: Array) -> None:
    """Raise ValueError unless the ket has the norm 1 at all `times`."""
    if ket.table is None:
        basis = np.linalg.qr(np.hstack([part.full() for part in ket.parts or [ket.zero]]))[1]
        rows = ket.coefficients @ basis.T[: len(ket.parts)]
    else:
        rows = ket.rows() if ket.parts else ket.table
    norms = np.sqrt(np.einsum("ni,ni->n", *2 * [np.ascontiguousarray(rows).view(float)]))
    n = abs(norms - 1).argmax()
    if abs(norms[n] - 1) > (_FIXED_TOLERANCE if len(norms) == 1 else _PATH_TOLERANCE):
        raise ValueError(
            f"{name} must be normalised, but its norm is {norms[n]:.8g} at t = {times[n]:g}. "
            "Use .unit(); to weight a target or switch it off, wrap it in Target."
        )


def unitary(gate: Sampled, name: str, times: Array) -> None:
    """Raise ValueError unless the gate is unitary at all `times`."""
    size = gate.zero.shape[0]
    U = gate.rows().reshape(-1, size, size)
    defect = abs(U.conj().transpose(0, 2, 1) @ U - np.eye(size)).max(axis=(1, 2))
    if defect.max() > (_FIXED_TOLERANCE if len(U) == 1 else _PATH_TOLERANCE):
        raise ValueError(
            f"The gate of {name} must be unitary, but U.dag() U differs from 1 by "
            f"{defect.max():.3g} at t = {times[defect.argmax()]:g}."
        )


def hermitian(op: Sampled, name: str, times: Array) -> None:
    """Raise ValueError unless the operator is Hermitian at all `times`."""
    if (defect := skew_part(op, name)).any():
        raise ValueError(
            f"{name} must be Hermitian, but differs from its adjoint by {defect.max():.3g} "
            f"at t = {times[defect.argmax()]:g}. Use its Hermitian part, (O + O.dag()) / 2. "
            "For a gate, use follow_gate(U) with a list of kets as psi0."
        )


def skew_part(op: Sampled, name: str) -> Array:
    """Return the size of ``op - op.dag()``, of shape (times or 1,), with 0 where it is rounding.

    The terms need not be Hermitian one by one.
    """
    count, entries = len(op.parts), _as_vectors(op, name)
    value, adjoint = op.coefficients @ entries[:count], op.coefficients.conj() @ entries[count:]
    defect = abs(value - adjoint).max(axis=1, initial=0)
    size = abs(value).max(initial=0)
    if op.table is not None:
        defect = defect + np.maximum(op.table.imag.max(axis=1), -op.table.imag.min(axis=1))
        size += _largest(op.table)
    return np.where(defect > 1e-10 * size, defect, 0)


def _as_vectors(op: Sampled, name: str) -> Array:
    """Return a short row for each part and then for each adjoint, which is linear in it.

    Tiny matrices are their own rows. Other operators, which need not have a matrix, are represented
    by their images of one generic vector, in an orthonormal basis of those images.
    """
    if op.parts and op.zero.shape[0] <= 4:
        matrices = np.array([part.data.to_array() for part in op.parts])
        return np.vstack([matrices, matrices.conj().swapaxes(1, 2)]).reshape(2 * len(matrices), -1)
    span, vector = Span(2 * len(op.parts), name), qobjs.generic_vector(op.zero.shape[0])
    parts = [linearised(part, vector.T) for part in op.parts]
    for k, part in enumerate([*parts, *(part.dag() for part in parts)]):
        span.add(k, qobjs.apply(part, vector)[:, 0])
    return span.coefficients


def scale(op: Sampled) -> float:
    """Return an upper bound on the spectral norm of an operator over all times."""
    norms = np.array([operator_norm(part) for part in op.parts])
    table = 0 if op.table is None else _largest(op.table)
    gaussians = sum(abs(gaussian.heights).max() for gaussian in op.gaussians)
    return float((abs(op.coefficients) @ norms).max() + table + gaussians)


def span(op: Sampled, size: float) -> tuple[float, float]:
    """Return bounds (low, high) on the expectation value of an operator whose `scale` is `size`.

    For a constant one they come from Gershgorin's discs, so they are tight if it is diagonal.
    """
    if op.table is not None or op.gaussians or op.coefficients.shape != (1, 1):
        return (-size if op.parts or op.table is not None or _lowest_height(op) else 0.0), size
    data = (op.parts[0] if (c := op.coefficients[0, 0]) == 1 else c * op.parts[0]).data
    if isinstance(data, GridData):
        sides = list(zip((data.kinetic.real, data.potential.real), data.radii(), strict=True))
        return sum((d - r).min() for d, r in sides), sum((d + r).max() for d, r in sides)
    if is_product(data):
        return -size, size
    matrix = as_matrix(data)
    diagonal = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - abs(diagonal)
    return max((diagonal - radii).min(), -size), min((diagonal + radii).max(), size)


def lowest_value(op: Sampled, name: str) -> float:
    """Return the lowest eigenvalue of an operator over all times, or over a few if it is large.

    For a product of grid operators that is too large for a matrix, it is an estimate from above.
    """
    if height := _lowest_height(op):
        return height
    if op.table is None and (not op.parts or op.zero.shape[0] <= 8):
        size = op.zero.shape[0]
        return np.linalg.eigvalsh(op.rows().reshape(-1, size, size)).min() if op.parts else 0
    count = len(op.coefficients if op.table is None else op.table)
    coefficients = np.broadcast_to(op.coefficients, (count, len(op.parts)))
    chosen = {*np.linspace(0, count - 1, 9).astype(int)}
    for table in (coefficients.real, -coefficients.real):
        chosen.update(table.argmin(axis=0))
    if op.table is not None:
        chosen.add(op.table.real.min(axis=1).argmin())
    lowest, norm = np.inf, scale(op) or 1.0
    for n in chosen:
        terms = [c / norm * part for c, part in zip(coefficients[n], op.parts, strict=True)]
        if op.table is not None:
            terms.append(from_row(op.table[n] / norm, op.zero, op.embedding))
        total: Qobj = sum(terms)
        if is_product(total.data) and total.shape[0] > LARGEST_MATRIX:
            lowest = min(lowest, norm * lowest_ritz_value(total))
        else:
            lowest = min(lowest, norm * lowest_levels((total + total.dag()) / 2, 1, name)[0][0])
    return lowest


def position_axis(op: Sampled) -> int | None:
    """Return the axis of its grid along which the operator is the position, if there is one."""
    if op.embedding is None or op.coefficients.tolist() != [[1]]:
        return None
    data, mesh = as_grid_data(op.parts[0].data), op.embedding.mesh.positions()
    same = [
        data and data.is_diagonal and (op.embedding.by_level(data.potential) == x.ravel()).all()
        for x in mesh
    ]
    return same.index(True) if any(same) else None


def _lowest_height(op: Sampled) -> float:
    """Return the most negative height of the operator's moving Gaussians, or 0."""
    return min((gaussian.heights.min(initial=0) for gaussian in op.gaussians), default=0)


def _largest(table: Array) -> float:
    """Return the largest magnitude of the real part of a table's entries."""
    return max(table.real.max(), -table.real.min())
