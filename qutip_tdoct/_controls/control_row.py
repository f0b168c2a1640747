"""One row of the field, which is one control on the time grid, and the kinds of limit on it.

A `Limit` describes itself: it narrows the range of each value, gives the linear functions that it
constrains, names itself in messages, and compares equal to the same limit. A new linear limit
needs a keyword of `Control`, a class here and a line in `further_limits`, and nothing else.

A `ControlRow` holds the limits and the weights of the penalties, and maps the row's variables to
its values.
"""

import contextlib
import operator
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from .._utils import Array, validate
from .._utils.signals import Signal
from .._utils.validate import Undefined
from .control import Basis, Control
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
    """One limit on one row of the field. Each kind says what its `value` is.

    The class attributes are:

    - `keyword`: the argument of `Control` or `quadratures` that sets it;
    - `noun`: its name in a sentence;
    - `is_long`: whether messages leave out its value;
    - `is_pointwise`: whether it only scales each value, or holds it in a constant range;
    - `needs_qp`: whether only a quadratic program can keep it, whatever the other limits are.
    """

    value: Any
    keyword: ClassVar[str]
    noun: ClassVar[str]
    is_long: ClassVar[bool] = False
    is_pointwise: ClassVar[bool] = False
    needs_qp: ClassVar[bool] = False

    def __eq__(self, other: Any) -> bool:
        same = np.array_equal if isinstance(self.value, np.ndarray) else operator.eq
        return type(other) is type(self) and bool(same(self.value, other.value))

    def as_argument(self, control: Control) -> str:
        """Return the limit as the user wrote it in `control`, for an error message."""
        given = getattr(control, self.keyword, self.value)
        return self.keyword if self.is_long else f"{self.keyword}={reprlib.repr(given)}"

    def narrow(self, ranges: Array) -> None:
        """Narrow the lowest and the highest value on each interval, (2, intervals), in place."""

    def finer(self, parts: int) -> "Limit":
        """Return the limit for a row each of whose samples is cut into so many parts."""
        return self

    def linears(self, row: "ControlRow", known: Linears, dt: Array) -> Linears:
        """Return the linear functions that the limit adds to the `known` ones, or changes.

        The known ones include "field", with the ranges of `narrow`, and with a basis "weights".
        """
        return {}


class ConstantBounds(Limit):
    """``low <= field <= high``, for a pair of numbers. They hold for averaged weights too."""

    keyword, noun, is_pointwise = "bounds", "bounds", True

    def linears(self, row: "ControlRow", known: Linears, dt: Array) -> Linears:
        if row.basis is None or not row.basis.is_average:
            return {}
        return {"weights": known["weights"]._replace(low=self.value[0], high=self.value[1])}


class VaryingBounds(Limit):
    """``low[n] <= field[n] <= high[n]``, for an array of shape (2, intervals)."""

    keyword, noun, needs_qp = "bounds", "bounds that vary in time", True

    def narrow(self, ranges: Array) -> None:
        ranges[:] = self.value

    def finer(self, parts: int) -> Limit:
        return VaryingBounds(self.value.repeat(parts, axis=1))


class Slew(Limit):
    """``abs(field[n + 1] - field[n]) <= value * (the distance of their midpoints)``."""

    keyword, noun, needs_qp = "slew", "slew", True

    def linears(self, row: "ControlRow", known: Linears, dt: Array) -> Linears:
        most = self.value * (dt[1:] + dt[:-1]) / 2
        return {"differences": known["field"].combined(differences(len(dt)), -most, most)}


class Area(Limit):
    """``sum(field * dt) == value``."""

    keyword, noun, needs_qp = "area", "area", True

    def linears(self, row: "ControlRow", known: Linears, dt: Array) -> Linears:
        mean = self.value / dt.sum()
        return {"mean": known["field"].combined(dt[None] / dt.sum(), mean, mean)}


class Ends(Limit):
    """``(field[0], field[-1]) == value``, where None leaves an end free.

    Where several basis functions overlap at a fixed end, as splines do, the end determines the
    weight of the outermost one from the others. That weight is freed of the bounds, which still
    hold for the field. Otherwise an end on a bound would pin all those weights to the bound.
    """

    keyword, noun, needs_qp = "ends", "ends", True

    def narrow(self, ranges: Array) -> None:
        for n, end in zip((0, -1), self.value, strict=True):
            if end is not None:  # An end outside the bounds makes its range empty.
                ranges[:, n] = max(ranges[0, n], end), min(ranges[1, n], end)

    def linears(self, row: "ControlRow", known: Linears, dt: Array) -> Linears:
        if row.basis is None or not row.basis.is_average:
            return {}
        functions, weights = row.basis.rows, known["weights"]
        # The share of each function that lies on the first interval, and that on the last.
        shares = functions[:, [0, -1]].toarray().T / np.maximum(functions.sum(axis=1), 1e-300)
        is_free = np.zeros(len(row.basis), bool)
        for end, envelope, share in zip(self.value, row.shape[[0, -1]], shares, strict=True):
            is_free[share.argmax()] |= end is not None and np.count_nonzero(envelope * share) > 1
        low, high = np.where(is_free, -np.inf, weights.low), np.where(is_free, np.inf, weights.high)
        return {"weights": weights._replace(low=low, high=high)}


@dataclass(frozen=True, eq=False)
class Band(Limit):
    """The real Fourier transform of field / shape is 0 outside a mask of its frequencies.

    Without a basis the unknowns reach no other frequencies, so that no constraint is needed.
    """

    keyword, noun = "band", "a band"
    bands: Any = None  # The (low, high) angular frequencies that the user gave.

    def linears(self, row: "ControlRow", known: Linears, dt: Array) -> Linears:
        if row.basis is None:
            return {}
        spectra = fft.rfft(np.asarray(row.basis), norm="forward")
        outside = spectra[:, : len(self.value)][:, ~self.value].T  # Finer steps have more bins.
        return {"outside": known["weights"].combined(np.vstack([outside.real, outside.imag]), 0, 0)}


class Fluence(Limit):
    """``sum(field**2 * dt) == value``. It is not linear, and is kept by rescaling the field."""

    keyword, noun = "fluence", "a fixed fluence"


class MaxAmplitude(Limit):
    """``hypot(I, Q) <= value``. Both quadratures have this limit, and a `Disc` pairs them."""

    keyword = noun = "max_amplitude"


class SampleTime(Limit):
    """Each sample is held for this time. The row's `edges` carry that out."""

    keyword = noun = "sample_time"


class Response(Limit):
    """The samples pass through the row's `line`. The value is its kernel on the intervals."""

    keyword, noun, is_long = "response", "a response", True


class InBasis(Limit):
    """``field == shape * (weights @ value)``, for a `Basis`."""

    keyword, noun, is_long = "basis", "a basis", True


class Shape(Limit):
    """An envelope in [0, 1], of shape (intervals,). The field is 0 where the envelope is."""

    keyword, noun, is_long, is_pointwise = "shape", "a shape", True, True


def further_limits(
    control: Control, varying_bounds: Array | None, tlist: Array, argument: str
) -> tuple[Limit, ...]:
    """Return the limits of `control` other than constant bounds, its shape and its basis.

    `varying_bounds` are its bounds on each interval, if they vary. Errors call it `argument`.
    """

    def number(value: Any) -> float | None:
        return None if value is None else float(value)

    ends = (None, None) if control.ends is None else tuple(map(number, control.ends))
    bands = None if control.band is None else validate.bands(control.band)
    limits = (
        VaryingBounds(varying_bounds),
        Slew(None if control.slew == np.inf else number(control.slew)),
        Area(number(control.area)),
        Ends(None if ends == (None, None) else ends),
        Band(
            None if bands is None else validate.band_bins(bands, tlist, len(tlist) - 1, argument),
            bands,
        ),
        Fluence(number(control.fluence)),
        MaxAmplitude(control._amplitude and control._amplitude.most),
        SampleTime(number(control.sample_time)),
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
        first = row[self.edges[:-1]]
        return first + self.sums(row - self.held(first)) / np.diff(self.edges)

    @cached_property
    def _sample_of_interval(self) -> Array:
        assert self.edges is not None
        return np.arange(len(self.shape)).repeat(np.diff(self.edges))

    @cached_property
    def played_bounds(self) -> tuple[float, float]:
        """The range of the field behind the line, which starts from 0 and may overshoot."""
        if (kernel := self.value_of("response")) is None:
            return self.bounds
        low, high = min(self.bounds[0], 0), max(self.bounds[1], 0)
        return (low, high) if kernel.min() > -1e-9 * kernel.max() else (-np.inf, np.inf)

    def finer(self, times: Array, parts: int) -> "ControlRow":
        """Return the row on `times`, which have each interval cut into equal parts.

        A smooth field is sampled anew. Any other keeps its samples, and holds them.
        """
        if self.smooth_shape and self.basis is not None:
            shape = np.clip(self.smooth_shape.real(validate.midpoints(times)), 0, 1)
            further = tuple(limit.finer(parts) for limit in self.further)
            return replace(self, shape=shape, basis=self.basis.on(times), further=further)
        edges = parts * (np.arange(len(self.shape) + 1) if self.edges is None else self.edges)
        return replace(self.without("response"), edges=edges).behind(self.line, times)

    def behind(self, line: Line | None, times: Array) -> "ControlRow":
        """Return the row with this line, on a time grid that must then be uniform."""
        if line is None:
            return self
        kernel = line.kernel(validate.uniform_step(times, "A response"), len(times) - 1)
        return replace(self, line=line, further=(*self.further, Response(kernel)))

    def waveform(self, row: Array, weights: Array | None, times: Array) -> Waveform:
        """Return a row of the field, which has these `weights`, as plain data."""
        held = Waveform(self.times(times), self.samples(row), self.line)
        if not (shape := self.smooth_shape) or (basis := self.basis) is None or weights is None:
            return held

        def curve(phase: Array) -> Array:
            return shape.real(times[0] + phase * np.ptp(times)) * basis.curve(weights, phase)

        with contextlib.suppress(Undefined):  # A function may know only the midpoints.
            held = replace(held, curve=piecewise(curve, np.linspace(0, 1, 17 + len(times) // 4)))
        return basis.waveform(held, weights)

    @cached_property
    def limits(self) -> dict[str, Limit]:
        """All limits by their keywords, in the order in which messages name them.

        Bounds that vary take the place of the constant ones. The limit that another row shares
        comes last.
        """
        every = ConstantBounds(self.bounds), *self.further, InBasis(self.basis), Shape(self.shape)
        ordered = sorted(every, key=lambda limit: isinstance(limit, MaxAmplitude))
        return {limit.keyword: limit for limit in ordered if limit.value is not None}

    def value_of(self, keyword: str) -> Any:
        """Return the value of the limit with this keyword, or None if the row has none."""
        return self.limits[keyword].value if keyword in self.limits else None

    def without(self, keyword: str) -> "ControlRow":
        """Return the row without the limit of this keyword."""
        free = {"bounds": (-np.inf, np.inf), "basis": None, "shape": np.ones_like(self.shape)}
        changes: Any = {keyword: free[keyword]} if keyword in free else {}
        further = tuple(limit for limit in self.further if limit.keyword != keyword)
        return replace(self, further=further, **changes)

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
        """The lowest and the highest value on each interval, (2, intervals). They may cross."""
        ranges = np.outer(self.bounds, np.ones(len(self.shape)))
        for limit in self.further:
            limit.narrow(ranges)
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
        """Whether `Coordinates` can keep all limits. If not, they need a `ConvexSet`.

        Its map can have a band or a basis, and a fluence. Its feasible set can have bounds or a
        disc, but only if those limit the variables as they limit the field.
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

        That is the projection if the row `is_box`. A field of 0 cannot be scaled, and stays 0.
        """
        variables = np.clip(self.fit(signal, weights), *self.bounds)
        if self.fluence is not None and (row := self.field(variables)).any():
            variables = variables * np.sqrt(self.fluence / (row**2 * self.sums(dt)).sum())
        return variables

    def fit(self, signal: Array, weights: Array | None) -> Array:
        """Return the variables of the least-squares fit to a signal, within shape, band or basis.

        If the `weights` give that signal already, they are returned as they are.
        """
        if self.index is not None:
            return signal[:1] if np.ptp(signal) == 0 else signal.mean(keepdims=True)
        if self.basis is None:
            signal = np.where(self.shape > 0, signal, 0.0)
            return signal if self.band is None else self._fit_band(signal)
        count = len(self.basis)
        if weights is None or len(weights) != count or not _is_near(self.field(weights), signal):
            return _least_squares(self.field, self.pull_back, count, signal, 1e-5)
        return weights

    def _fit_band(self, signal: Array) -> Array:
        """Return the field ``shape * filter(carrier)`` that is nearest to a signal."""

        def shaped(carrier: Array) -> Array:
            return self.shape * self.filter(carrier)

        fit = shaped(
            _least_squares(shaped, lambda v: self.filter(self.shape * v), len(signal), signal, 1e-8)
        )
        if np.linalg.norm(fit) <= 1e-12 * np.linalg.norm(signal):
            return np.zeros_like(signal)
        # Under a shape the fit is ill-conditioned. A field that is already
        # inside, as that of a run that is continued, must come through unchanged.
        return signal if _is_near(fit, signal, 1e-6) else fit


def _is_near(a: Array, b: Array, tolerance: float = 1e-12) -> bool:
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
    if not (norm := np.linalg.norm(signal)):
        return np.zeros(count)
    matrix = LinearOperator((len(signal), count), matvec=apply, rmatvec=transpose, dtype=float)
    most = 1000 if count == len(signal) else int(np.clip(5e6 / len(signal), 50, 1000))
    found = lsqr(matrix, signal / norm, atol=1e-10, btol=1e-10, conlim=1 / cutoff, iter_lim=most)
    return norm * found[0]
