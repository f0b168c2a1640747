"""One row of the field, which is one control on the time grid, and the kinds of limit on it.

A `Limit` describes itself: it gives the linear functions that it constrains, names itself in
messages, and compares equal to the same limit. A new linear limit needs a keyword of `Control`, a
function here that gives those, and a line in `further_limits`.

A `ControlRow` holds the limits and the weights of the penalties, and maps the row's variables to
its values.
"""

import contextlib
import operator
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from .._utils import Array, Range, validate
from .._utils.signals import Signal
from .._utils.validate import Undefined
from .control import Basis, Control, read_ends
from .playback import Line, Waveform, piecewise

# A guess follows its shape if guess / shape is at most so many times the guess's peak.
_LARGEST_CARRIER = 20


class Linear(NamedTuple):
    """The linear functions ``offset + matrix @ x`` of the unknowns x, and their allowed ranges.

    Where ``low == high`` a function is an equality constraint. The matrix is sparse, unless all of
    its functions are equalities.
    """

    matrix: Any  # (functions, unknowns)
    offset: Array  # (functions,)
    low: Any = -np.inf  # A number, or (functions,).
    high: Any = np.inf

    def at(self, x: Array) -> Array:
        """Return the functions' values."""
        return self.offset + self.matrix @ x

    def combined(self, matrix: Any, low: Any, high: Any) -> "Linear":
        """Return the functions ``matrix @ these``, with the given ranges."""
        return Linear(matrix @ self.matrix, matrix @ self.offset, low, high)


Linears = dict[str, Linear]  # Those of one row of the field, each under the name of its quantity.


@dataclass(frozen=True, eq=False)
class Limit:
    """One limit on one row of the field.

    If it is linear, ``linears(value, row, known, dt)`` returns the functions that it adds to the
    `known` ones, or changes. Those include "field", with the row's `ranges`, and with a basis
    "weights".
    """

    keyword: str  # The argument of `Control` or `quadratures` that sets it.
    noun: str  # Its name in a sentence.
    value: Any
    linears: Callable[[Any, "ControlRow", Linears, Array], Linears] | None = None
    needs_qp: bool = False  # Whether only a quadratic program can keep it, whatever else there is.
    is_pointwise: bool = False  # Whether it only scales each value, or holds it in a fixed range.

    def __eq__(self, other: Any) -> bool:
        same = np.array_equal if isinstance(self.value, np.ndarray) else operator.eq
        return self.noun == getattr(other, "noun", None) and bool(same(self.value, other.value))

    def as_argument(self, control: Control) -> str:
        """Return the limit as the user wrote it in `control`, for an error message."""
        given = reprlib.repr(getattr(control, self.keyword, self.value))
        return self.keyword if self.keyword in ("basis", "shape") else f"{self.keyword}={given}"


@dataclass(frozen=True, eq=False)
class Band(Limit):
    """The real Fourier transform of field / shape is 0 outside a mask of its frequencies."""

    bands: Any = None  # The (low, high) angular frequencies that the user gave.


def _bounds(bounds: tuple[float, float], row: "ControlRow", known: Linears, dt: Array) -> Linears:
    """Constant bounds hold for the weights too, if the field is their average."""
    if row.basis is None or not row.basis.is_average:
        return {}
    return {"weights": known["weights"]._replace(low=bounds[0], high=bounds[1])}


def slewed(slew: float, row: "ControlRow", known: Linears, dt: Array) -> Linears:
    """``abs(field[n + 1] - field[n]) <= slew * (the distance of their midpoints)``."""
    most = float(slew) * (dt[1:] + dt[:-1]) / 2
    return {"differences": known["field"].combined(differences(len(dt)), -most, most)}


def _area(area: float, row: "ControlRow", known: Linears, dt: Array) -> Linears:
    """``sum(field * dt) == area``."""
    mean = area / dt.sum()
    return {"mean": known["field"].combined(dt[None] / dt.sum(), mean, mean)}


def _ends(ends: Range, row: "ControlRow", known: Linears, dt: Array) -> Linears:
    """Free the weight that a fixed end determines. The row's `ranges` hold the ends themselves.

    Where several basis functions overlap at a fixed end, as splines do, the end determines the
    weight of the outermost one from the others. That weight is freed of the bounds, which still
    hold for the field. Otherwise an end on a bound would pin all those weights to the bound.
    """
    if row.basis is None or not row.basis.is_average:
        return {}
    functions, weights = row.basis.rows, known["weights"]
    # The share of each function that lies on the first interval, and that on the last.
    shares = functions[:, [0, -1]].toarray().T / np.maximum(functions.sum(axis=1), 1e-300)
    is_free = np.zeros(len(row.basis), bool)
    for end, envelope, share in zip(ends, row.shape[[0, -1]], shares, strict=True):
        is_free[share.argmax()] |= end is not None and np.count_nonzero(envelope * share) > 1
    low, high = np.where(is_free, -np.inf, weights.low), np.where(is_free, np.inf, weights.high)
    return {"weights": weights._replace(low=low, high=high)}


def _band(mask: Array, row: "ControlRow", known: Linears, dt: Array) -> Linears:
    """The spectrum of a basis is 0 outside the `mask`. Other unknowns never reach outside it."""
    if row.basis is None:
        return {}
    spectra = fft.rfft(np.asarray(row.basis), norm="forward")
    outside = spectra[:, : len(mask)][:, ~mask].T  # Finer steps have more bins.
    return {"outside": known["weights"].combined(np.vstack([outside.real, outside.imag]), 0, 0)}


def further_limits(
    control: Control, varying_bounds: Array | None, tlist: Array, argument: str
) -> tuple[Limit, ...]:
    """Return the limits of `control` other than constant bounds, its shape, basis and response.

    `varying_bounds` are its bounds (2, samples), if they vary. Errors call it `argument`.
    """
    slew = None if control.slew == np.inf else control.slew
    ends = None if control.ends is None else read_ends(control.ends, "ends")
    bands = None if control.band is None else validate.bands(control.band)
    mask = None if bands is None else validate.band_bins(bands, tlist, len(tlist) - 1, argument)
    limits = (
        Limit("bounds", "bounds that vary in time", varying_bounds, needs_qp=True),
        Limit("slew", "slew", slew, slewed, needs_qp=True),
        Limit("area", "area", control.area, _area, needs_qp=True),
        Limit("ends", "ends", None if ends == (None, None) else ends, _ends, needs_qp=True),
        Band("band", "a band", mask, _band, bands=bands),
        Limit("fluence", "a fixed fluence", control.fluence),  # It is kept by rescaling the field.
        Limit("max_amplitude", "max_amplitude", control._amplitude and control._amplitude.most),
        Limit("sample_time", "sample_time", control.sample_time),  # The row's `edges` keep it.
    )
    return tuple(limit for limit in limits if limit.value is not None)


class Disc(NamedTuple):
    """The limit ``hypot(field[first], field[second]) <= radius`` on two rows of the field."""

    first: int
    second: int
    radius: float


def coupled_rows(count: int, discs: Sequence[Disc]) -> list[list[int]]:
    """Split `count` rows into groups that share no limit: single rows, then the pairs of discs."""
    pairs = [[a, b] for a, b, _ in discs]
    return [[j] for j in range(count) if not any(j in pair for pair in pairs)] + pairs


def differences(count: int) -> sparse.csr_array:
    """Return the matrix of ``numpy.diff`` for `count` values, of shape (count - 1, count)."""
    identity = sparse.eye_array(count, format="csr")
    return identity[1:] - identity[:-1]


@dataclass(frozen=True)
class ControlRow:
    """The penalties and the limits of one row of the field.

    The row has *samples*, each of which is held over one interval of the time grid, or with `edges`
    over several. The shape, the basis and the limits describe the samples. The row's *variables*
    are the weights of its basis, or without a basis the samples themselves. A number of a
    `Parameter` is a row whose only basis function is the constant 1.
    """

    alpha: float  # The weight of the penalty on integral(field**2 / shape).
    strength: float  # The angle in radians by which a field of 1 turns the state in a unit of time.
    shape: Array  # (samples,): the envelope.
    bounds: tuple[float, float] = (-np.inf, np.inf)  # If the bounds vary, these span them.
    basis: Basis | None = None
    further: tuple[Limit, ...] = ()  # The limits other than these three attributes.
    beta: float = 0.0  # The weight of the penalty on integral((d field / dt)**2).
    label: str = ""
    name: str | None = None  # Its entry of args, if it does not multiply an operator.
    index: tuple[int, ...] | None = None  # For a parameter, the index of this number in it.
    edges: Array | None = None  # (samples + 1,): the points of the time grid at which they change.
    line: Line | None = None  # What the held samples pass through on their way to the system.
    smooth_shape: Signal | None = None  # The shape at any time, if the field is a smooth curve.

    def times(self, tlist: Array) -> Array:
        """Return the times between which the samples are held, of shape (samples + 1,)."""
        return tlist if self.edges is None else tlist[self.edges]

    def held(self, samples: Any) -> Any:
        """Return the value on each interval, from an array with a row for each sample."""
        return samples if self.edges is None else samples[self._sample_of_interval]

    def sums(self, signal: Array) -> Array:
        """Return the sum over the intervals of each sample: the transpose of `held`."""
        return signal if self.edges is None else np.add.reduceat(signal, self.edges[:-1])

    def samples(self, row: Array) -> Array:
        """Return the samples of a row of the field. Of any other signal, they are its means."""
        if self.edges is None:
            return row
        first = row[self.edges[:-1]]  # It is split off, so that a held value comes back exactly.
        return first + self.sums(row - self.held(first)) / np.diff(self.edges)

    @cached_property
    def _sample_of_interval(self) -> Array:
        return np.arange(len(self.shape)).repeat(np.diff(np.asarray(self.edges)))

    @cached_property
    def kernel(self) -> Array | None:
        """The kernel that takes the row to its mean on each interval behind the line, if any."""
        return self.line.kernel(len(self.held(self.shape))) if self.line else None

    @cached_property
    def played_bounds(self) -> tuple[float, float]:
        """The range of the field behind the line, which starts from 0 and may overshoot."""
        if self.kernel is None:
            return self.bounds
        low, high = min(self.bounds[0], 0), max(self.bounds[1], 0)
        return (low, high) if self.kernel.min() > -1e-9 * self.kernel.max() else (-np.inf, np.inf)

    def finer(self, times: Array, parts: int) -> "ControlRow":
        """Return the row on `times`, which have each interval cut into equal parts.

        A smooth field is sampled anew. Any other keeps its samples, and holds them.
        """
        if self.smooth_shape is None or self.basis is None:
            edges = np.arange(len(self.shape) + 1) if self.edges is None else self.edges
            return replace(self, edges=parts * edges)
        shape = np.clip(self.smooth_shape.real(validate.midpoints(times)), 0, 1)
        further = tuple(
            replace(one, value=one.value.repeat(parts, axis=1)) if one.keyword == "bounds" else one
            for one in self.further
        )
        return replace(self, shape=shape, basis=self.basis.on(times), further=further)

    def waveform(self, row: Array, weights: Array | None, times: Array) -> Waveform:
        """Return a row of the field, which has these `weights`, as plain data."""
        held = Waveform(self.times(times), self.samples(row), self.line)
        shape, basis = self.smooth_shape, cast(Any, self.basis)
        if shape is None or weights is None:
            return held
        breaks = np.linspace(0, 1, 17 + len(times) // 4)
        if basis.line:  # Its functions are steps, so the generator plays the weights.
            line = replace(basis.line, duration=np.ptp(times))
            held = Waveform(times[basis.rows.indptr], weights, line)
            breaks = basis.rows.indptr / len(row)

        def curve(phase: Array) -> Array:
            at = times[0] + phase * np.ptp(times)
            return shape.real(at) * (held(at) if basis.line else weights @ basis.functions(phase))

        with contextlib.suppress(Undefined):  # A function may know only the midpoints.
            return Waveform(held.edges, held.samples, curve=piecewise(curve, breaks))
        return replace(held, line=None)

    @cached_property
    def limits(self) -> dict[str, Limit]:
        """All limits by their keywords, in the order in which messages name them.

        Bounds that vary take the place of the constant ones. The limit that another row shares
        comes last.
        """
        every = (
            Limit("bounds", "bounds", self.bounds, _bounds, is_pointwise=True),
            *self.further,
            Limit("response", "a response", self.kernel),
            Limit("basis", "a basis", self.basis),
            Limit("shape", "a shape", self.shape, is_pointwise=True),
        )
        ordered = sorted(every, key=lambda limit: limit.keyword == "max_amplitude")
        return {limit.keyword: limit for limit in ordered if limit.value is not None}

    def value_of(self, keyword: str) -> Any:
        """Return the value of the limit with this keyword, or None if the row has none."""
        return self.limits[keyword].value if keyword in self.limits else None

    def without(self, keyword: str) -> "ControlRow":
        """Return the row without the limit of this keyword."""
        free: Any = {"bounds": (-np.inf, np.inf), "basis": None, "shape": np.ones_like(self.shape)}
        further = tuple(limit for limit in self.further if limit.keyword != keyword)
        return replace(self, further=further, **{k: free[k] for k in free if k == keyword})

    def differences_from(self, other: "ControlRow") -> list[str]:
        """Return the attributes and the limits by which no field can serve both rows."""
        ours, theirs = ({"name": c.name, "index": c.index, **c.limits} for c in (self, other))
        return [key for key in ours | theirs if ours.get(key) != theirs.get(key)]

    @cached_property
    def band(self) -> Array | None:
        """The mask of the allowed frequencies of a real Fourier transform, if there is a band."""
        return self.value_of("band")

    @cached_property
    def fluence(self) -> float | None:
        """The fixed ``integral(field**2)``, if there is one."""
        return self.value_of("fluence")

    @cached_property
    def ranges(self) -> Array:
        """The lowest and the highest value of each sample, (2, samples). They may cross."""
        ranges = np.reshape(self.value_of("bounds"), (2, -1)) * np.ones(len(self.shape))
        for n, end in zip((0, -1), self.value_of("ends") or (), strict=False):
            if end is not None:  # An end outside the bounds makes its range empty.
                ranges[:, n] = max(ranges[0, n], end), min(ranges[1, n], end)
        return ranges

    @property
    def allows_zero(self) -> bool:
        """Whether the field may be 0 at all times."""
        low, high = self.ranges
        return not (self.fluence or self.value_of("area")) and low.max() <= 0 <= high.min()

    @property
    def averages_variables(self) -> bool:
        """Whether bounds or a disc that hold for the variables hold for the field too."""
        return self.basis is None or self.basis.is_average

    @cached_property
    def is_box(self) -> bool:
        """Whether clipping the variables keeps all limits, so that no quadratic program is needed.

        The row then suits `Coordinates`, and otherwise it needs a `ConvexSet`. The map of
        `Coordinates` can have a band or a basis, and a fluence. Its feasible set can have constant
        bounds or a disc, but only if those limit the variables as they limit the field.
        """
        if any(limit.needs_qp for limit in self.further) or {"band", "basis"} <= set(self.limits):
            return False
        edges = int(np.isfinite(self.bounds).any()) + ("max_amplitude" in self.limits)
        is_plain = self.band is None and self.fluence is None and self.averages_variables
        return edges == 0 or (edges == 1 and is_plain)

    def filter(self, signal: Array) -> Array:
        """Return a signal of shape (intervals,) without its frequencies outside the band."""
        return fft.irfft(fft.rfft(signal) * self.band, len(signal))

    def field(self, variables: Array) -> Array:
        """Return the row's samples: ``shape * (variables @ basis)``, or else the variables."""
        return variables if self.basis is None else self.shape * (variables @ self.basis)

    def pull_back(self, gradient: Array) -> Array:
        """Turn dJ/dsamples into dJ/dvariables: the transpose of `field`."""
        return gradient if self.basis is None else self.basis @ (self.shape * gradient)

    def field_matrix(self, units: Array) -> sparse.csr_array:
        """Return the matrix of ``x -> field(units * x)``, without the response of the basis."""
        matrix = sparse.diags_array(units, format="csr")
        if self.basis is not None:
            matrix = sparse.diags_array(self.shape, format="csr") @ self.basis.rows.T @ matrix
        matrix.eliminate_zeros()
        return matrix

    def units(self, dt: Array) -> Array:
        """Return the change of each variable alone that has ``integral(field**2 / shape) == 1``.

        Under a band the shape multiplies the filtered signal, and so enters in full. A basis
        function that the shape all but hides counts as a hundredth of the largest.
        """
        if self.basis is None:
            return (np.sqrt(self.shape) if self.band is None else self.shape) / np.sqrt(dt)
        norms = np.sqrt(self.basis.rows**2 @ (self.shape * dt))
        return 1 / np.maximum(norms, 1e-2 * norms.max())

    def taper(self, signal: Array) -> Array:
        """Multiply a guess by the shape, unless it already fades out where the shape does.

        Otherwise its penalty may be astronomical, or with no penalty its sharp edges stay.
        """
        envelope = _LARGEST_CARRIER * abs(signal).max() * self.shape / self.shape.max()
        return signal * self.shape if (abs(signal) > envelope)[self.shape > 0].any() else signal

    def nearest(self, signal: Array, weights: Array | None, dt: Array) -> Array:
        """Return the variables of `fit`, clipped to the bounds or scaled to the fluence.

        That is the projection if the row `is_box`.
        """
        variables = np.clip(self.fit(signal, weights), *self.bounds)
        return variables if self.fluence is None else self.with_fluence(variables, dt)

    def with_fluence(self, variables: Array, dt: Array) -> Array:
        """Scale the variables so that their field has the fixed fluence. A field of 0 stays 0."""
        power = (self.field(variables) ** 2 * self.sums(dt)).sum()
        return variables * np.sqrt(self.fluence / power) if power else variables

    def fit(self, signal: Array, weights: Any) -> Array:
        """Return the variables of the least-squares fit to a signal, within shape, band or basis.

        If the `weights` give that signal already, they are returned as they are.
        """
        if self.index is not None:
            return signal[:1] if np.ptp(signal) == 0 else signal.mean(keepdims=True)
        if self.basis is None:
            signal = np.where(self.shape > 0, signal, 0.0)
            return signal if self.band is None else self._fit_band(signal)
        count = len(self.basis)
        if np.shape(weights) == (count,) and _is_near(self.field(weights), signal, 1e-12):
            return weights
        return _least_squares(self.field, self.pull_back, count, signal, 1e-5)

    def _fit_band(self, signal: Array) -> Array:
        """Return the field ``shape * filter(carrier)`` that is nearest to a signal."""
        carrier = _least_squares(
            lambda carrier: self.shape * self.filter(carrier),
            lambda field: self.filter(self.shape * field),
            len(signal),
            signal,
            1e-8,
        )
        fit = self.shape * self.filter(carrier)
        if np.linalg.norm(fit) <= 1e-12 * np.linalg.norm(signal):
            return np.zeros_like(signal)
        # Under a shape the fit is ill-conditioned. A field that is already
        # inside, as that of a run that is continued, must come through unchanged.
        return signal if _is_near(fit, signal, 1e-6) else fit


def _is_near(a: Array, b: Array, tolerance: float) -> bool:
    """Tell whether ``|a - b| <= tolerance |b|``."""
    return bool(np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b))


def _least_squares(
    apply: Callable[[Array], Array],
    transpose: Callable[[Array], Array],
    count: int,
    signal: Array,
    cutoff: float,
) -> Array:
    """Return the `count` numbers v that minimise ``|apply(v) - signal|``, by LSQR.

    The iteration stops before it uses singular values below `cutoff` times the largest.
    """
    norm = np.linalg.norm(signal) or 1.0
    matrix = LinearOperator((len(signal), count), matvec=apply, rmatvec=transpose, dtype=float)
    most = 1000 if count == len(signal) else int(np.clip(5e6 / len(signal), 50, 1000))
    found = lsqr(matrix, signal / norm, atol=1e-10, btol=1e-10, conlim=1 / cutoff, iter_lim=most)
    return norm * found[0]
