"""From sampled kets and operators to the probes that measure them, and back to values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, TypeVar

import numpy as np
from qutip import Qobj

from .._controls.limits import Limits
from .._grid.data import KINETIC, as_grid_data
from .._grid.gaussian import gaussian_probes, operator_probes
from .._numerics.compiled.blas import weighted_power
from .._propagation.kernels.probes import DIAGONAL, VECTOR
from .._propagation.probes import Probe, column_count, following_probe, matrix_probe
from .._utils import Array, machine
from .._utils.qobjs import as_matrix
from .sampled import Sampled, scale, span
from .states import Layout, outer_blocks

# How a value follows from its reading.
SQUARED = "squared"  # |<phi|psi>|**2
QUADRATIC = "quadratic"  # <psi|A|psi>
LINEAR = "linear"  # Re <a|rho>, or Re <a|psi>

_ONE = np.ones(1)

T = TypeVar("T")

Vectors = list[tuple[Array, Array]]  # Arrays of shape ([points,] kets, levels), with coefficients.


@dataclass(frozen=True)
class Observable:
    """A real value for each state of psi0 at each time, and the probes that read it."""

    sampled: Sampled
    probes: list[Probe]
    form: str
    width: int  # The columns that the probes fill: one for each state, or all for one.
    states: int
    deviation: float = 0.0  # That of the `Layout`.

    @property
    def is_population(self) -> bool:
        return self.form == SQUARED

    @cached_property
    def scale(self) -> float:
        return self._norm * (2 * self.deviation or 1.0)

    @property
    def span(self) -> tuple[float, float]:
        """Strict bounds on its values."""
        if not (is_ket := self.sampled.zero.isket) and self.sampled.following:
            return -np.inf, np.inf
        low, high = (0.0, 1.0) if is_ket else span(self.sampled, self._norm)
        reach = self.deviation * (max(high, 0) - min(low, 0))
        return (-reach, reach) if self.deviation else (low, high)

    @cached_property
    def _norm(self) -> float:
        return 1.0 if self.sampled.zero.isket else scale(self.sampled)

    def values(self, measured: Array) -> Array:
        """Return the shape (points, states)."""
        values = measured.real**2 + measured.imag**2 if self.form == SQUARED else measured.real
        return values if self.width == self.states else values.sum(axis=1, keepdims=True)

    def derivatives(self, measured: Array, slopes: Array) -> Array:
        """Apply the chain rule: turn dJ by the `values` into dJ by the readings.

        For a vector's reading z that is ``dJ/d conj(z)``, and for an operator's ``dJ/dz``.
        """
        if self.form == SQUARED:
            return slopes * measured
        return np.broadcast_to(slopes / 2 if self.form == LINEAR else slopes, measured.shape)

    def mean(self, measured: Array) -> Array:
        """Return the mean over the states, at each time."""
        values = self.values(measured)
        return values[:, 0] if values.shape[1] == 1 else values.sum(axis=1) / values.shape[1]

    def mean_derivatives(self, measured: Array, slopes: Array) -> Array:
        """Return the `derivatives`, given dJ by the `mean`."""
        return self.derivatives(
            measured, (slopes if self.states == 1 else slopes / self.states)[:, None]
        )

    def total(self, measured: Array, weights: Array) -> float:
        """Return ``weights @ mean(readings)``, in one pass."""
        if self.form != SQUARED or len(weights) == 1:
            return (weights * self.mean(measured)).sum()
        sums = [weighted_power(weights, np.ascontiguousarray(z)) for z in measured.T]
        return sum(sums) / self.states


@dataclass(frozen=True)
class _Remade:
    """The `Source` of the probes that are made from a ket or an operator with names."""

    following: Any
    make: Callable[[Sampled], Any]

    @property
    def names(self) -> frozenset[str]:
        return self.following.names

    def __call__(self, limits: Limits, at_points: Array) -> list[Probe]:
        return self.make(self.following(limits, at_points)).probes


def remade(make: Callable[[Sampled], T], sampled: Sampled) -> T:
    """Return ``make(sampled)``, whose `probes` are made anew for each field if it has names."""
    made: Any = make(sampled)
    if sampled.following is None:
        return made
    source = _Remade(sampled.following, make)
    return replace(made, probes=[following_probe(source, column_count(made.probes))])


def expectation(sampled: Sampled, layout: Layout) -> Observable:
    """Measure a ket's population or an operator, in each state."""
    return remade(partial(_expectation, layout), sampled)


def amplitude(ket: Sampled, layout: Layout, part: complex) -> Observable:
    """Measure the real (`part` 1) or imaginary (1j) part of ``<ket|psi>``, in each state."""
    return remade(partial(_amplitude, layout, part), ket)


def _expectation(layout: Layout, sampled: Sampled) -> Observable:
    if sampled.zero.isket:
        kets = vectors_of(sampled)
        probes = overlap(kets, kets) if layout.mixed else overlap(kets)
        form = LINEAR if layout.mixed else SQUARED
    elif layout.mixed:
        terms = sampled.without_table().terms or [(sampled.zero, _ONE)]
        probes, form = [_trace(part, c) for part, c in terms], LINEAR
    else:
        probes, form = _operator(sampled), QUADRATIC
    probes, width = in_each_state(probes, layout), len(layout.starts)
    if layout.roots is not None and form != SQUARED:  # The sweep itself can add these up.
        probes, width = [replace(probe, column=0) for probe in probes], 1
    return Observable(sampled, probes, form, width, layout.states, layout.deviation)


def _amplitude(layout: Layout, part: complex, ket: Sampled) -> Observable:
    probes = [replace(p, coefficients=part * p.coefficients) for p in overlap(vectors_of(ket))]
    return Observable(ket, in_each_state(probes, layout), LINEAR, layout.states, layout.states)


def in_each_state(probes: list[Probe], layout: Layout) -> list[Probe]:
    """Repeat the probes of one state, with a column for each."""
    starts = enumerate(layout.starts)
    return [probe.moved(start, k) for k, start in starts for probe in probes]


def vectors_of(ket: Sampled) -> Vectors:
    vectors = [(part.full().T, c) for part, c in ket.terms]
    return vectors if ket.table is None else [*vectors, (ket.table[:, None], _ONE)]


def overlap(left: Vectors, right: Vectors | None = None) -> list[Probe]:
    """Return probes for ``<left|psi>``, or with `right` for ``<left|rho|right>``."""
    if right is None:
        kets = [(v.reshape(*v.shape[:-2], -1), c) for v, c in _merged(left, False)]
    else:
        pairs = product(_merged(left, True), _merged(right, True))
        kets = [(outer_blocks(u, v), f * g.conj()) for (u, f), (v, g) in pairs]
    return [Probe(VECTOR, v.shape[-1], v, c) for v, c in kets]


def _merged(vectors: Vectors, mixed: bool) -> Vectors:
    """Add the vectors up if they would make many pairs, or if the sum takes no more room."""
    count, size = len(vectors), math.prod(vectors[0][0].shape[-2:])
    many = count > 4 or any(v.ndim == 3 for v, _ in vectors)
    if not (many if mixed else size <= count):
        return vectors
    whole = np.asarray(sum(c[:, None, None] * v for v, c in vectors))
    machine.require(
        32 * len(whole) * size ** (1 + mixed),
        "A target ket that moves through many levels",
        "Give it as a sum of at most four fixed kets with coefficients.",
    )
    return [(whole[0] if len(whole) == 1 else whole, _ONE)]


def _trace(op: Qobj, coefficients: Array) -> Probe:
    """``Tr(c O rho)`` is the overlap with the column-stacked adjoint of ``c O``."""
    vector = op.full().conj().ravel()
    return Probe(VECTOR, len(vector), vector, coefficients.conj())


def _operator(sampled: Sampled) -> list[Probe]:
    size = sampled.zero.shape[0]
    probes = [probe for gaussian in sampled.gaussians for probe in gaussian_probes(gaussian)]
    if sampled.table is not None:
        probes.append(Probe(DIAGONAL, size, sampled.table, _ONE))
    for part, c in sampled.terms:
        split = as_grid_data(part.data)
        if split is None or (split.couplings is not None and split.couplings[KINETIC].any()):
            probes.append(matrix_probe(as_matrix(part.data), c))
        else:
            probes += operator_probes(split, c)
    return probes or [Probe(DIAGONAL, size, np.zeros(size), _ONE)]
