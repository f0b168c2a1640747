"""What a field costs, and which fields are allowed.

A *field* has the shape (rows, intervals). The first rows are the controls. Each
number of a parameter is one more row, with a constant as its only basis function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, lsqr

from .._base import Args, Array
from .._kernels.sums import weighted_power
from .basis import Basis

_LARGEST_CARRIER = 20  # Of field / shape, over the field's peak, in a guess that follows it.

Weights = tuple[Array | None, ...]  # For each row, those of its basis.


class Pulse(NamedTuple):
    field: Array
    weights: Weights


class Disc(NamedTuple):
    """Two rows whose ``hypot`` may not exceed the radius."""

    first: int
    second: int
    radius: float


@dataclass(frozen=True)
class Channel:
    """The penalty and the constraints of one row."""

    alpha: float
    strength: float  # How fast a unit field turns the state.
    shape: Array  # One value for each interval.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    band: Array | None = None  # Which bins of a real Fourier transform are allowed.
    fluence: float | None = None
    beta: float = 0.0
    basis: Basis | None = None
    label: str = ""
    name: str | None = None  # Its entry of args, if it does not multiply an operator.
    index: tuple[int, ...] | None = None  # For a parameter, the index of this number in it.

    def filter(self, signal: Array) -> Array:
        """Remove the frequencies outside the band."""
        return fft.irfft(fft.rfft(signal) * self.band, len(signal))

    def field(self, variables: Array) -> Array:
        """Return the row, given its weights; without a basis they are the row itself."""
        return variables if self.basis is None else self.shape * (variables @ self.basis)

    def pull_back(self, gradient: Array) -> Array:
        """Apply the transpose of `field`."""
        return gradient if self.basis is None else self.basis @ (self.shape * gradient)

    def taper(self, signal: Array) -> Array:
        """Multiply a guess by the shape, unless it follows the shape already.

        Otherwise its penalty may be astronomical, or with no penalty its edges stay.
        """
        envelope = _LARGEST_CARRIER * abs(signal).max() * self.shape / self.shape.max()
        return signal * self.shape if (abs(signal) > envelope)[self.shape > 0].any() else signal

    def nearest(self, signal: Array, weights: Array | None, dt: Array) -> Array:
        """Return the variables of the nearest allowed row; zero if none is nearest.

        `weights` are taken if they give the signal.
        """
        variables = np.where(self.shape > 0, signal, 0.0)
        if self.index is not None:
            variables = signal[:1] if np.ptp(signal) == 0 else signal.mean(keepdims=True)
        elif self.basis is not None:
            known = weights is not None and len(weights) == len(self.basis)
            if weights is None or not (known and _is_near(self.field(weights), signal, 1e-12)):
                weights = _fit(self.field, self.pull_back, len(self.basis), signal, 1e-5)
            variables = weights
        elif self.band is not None:
            variables = self._fit_band(variables)
        variables = np.clip(variables, *self.bounds)
        if self.fluence is not None and (row := self.field(variables)).any():
            variables = variables * np.sqrt(self.fluence / (row**2 * dt).sum())
        return variables

    def _fit_band(self, signal: Array) -> Array:
        def envelope(carrier: Array) -> Array:
            return self.shape * self.filter(carrier)

        fit = envelope(_fit(envelope, lambda v: self.filter(self.shape * v), len(signal), signal))
        if np.linalg.norm(fit) <= 1e-12 * np.linalg.norm(signal):
            return np.zeros_like(signal)
        # Under a shape the fit is ill-conditioned. A field that is already
        # inside, as that of a run that is continued, must come through unchanged.
        return signal if _is_near(fit, signal, 1e-6) else fit


@dataclass(frozen=True)
class Limits:
    """The limits of all rows."""

    controls: list[Channel]
    dt: Array
    discs: tuple[Disc, ...] = ()

    @cached_property
    def fields(self) -> int:
        """How many rows are not parameters."""
        return sum(control.index is None for control in self.controls)

    @cached_property
    def cost(self) -> Array:
        """The weights ``alpha dt / shape``, with 0 where the shape is."""
        return np.array(
            [c.alpha * self.dt / np.where(c.shape > 0, c.shape, np.inf) for c in self.controls]
        )

    @cached_property
    def stiffness(self) -> Array | None:
        """The weights of the squared differences between neighbours, if any row has a beta."""
        betas = np.array([control.beta for control in self.controls])
        return betas[:, None] * 2 / (self.dt[1:] + self.dt[:-1]) if betas.any() else None

    def parameters(self, field: Array) -> Args:
        """Return the parameters' values."""
        numbers: dict[str, list[float]] = {}
        for control, row in zip(self.controls[self.fields :], field[self.fields :], strict=True):
            numbers.setdefault(str(control.name), []).append(float(row[0]))
        scalars = {control.name for control in self.controls if control.index == ()}
        return {name: x[0] if name in scalars else np.array(x) for name, x in numbers.items()}

    def rows(self, controls: Array, parameters: Args) -> Array:
        """Return the field that has these controls and parameters."""
        numbers = [
            np.asarray(parameters[str(c.name)])[c.index] for c in self.controls[self.fields :]
        ]
        return np.vstack([controls, np.outer(numbers, np.ones(len(self.dt)))])

    def turns(self, field: Array) -> Array:
        """Return the most that each row turns the state, in radians."""
        return abs(field) @ self.dt * [control.strength for control in self.controls]

    def is_weak(self, field: Array) -> bool:
        """Tell whether the controls are as good as gone."""
        return self.turns(field)[: self.fields].max(initial=0) < 0.05

    def is_saturated(self, field: Array) -> bool:
        """Tell whether some control spends most of the time on its bounds or its disc's rim."""
        pairs = zip(self.controls[: self.fields], field, strict=False)
        held = [np.isin(row, control.bounds) for control, row in pairs]
        held += [np.hypot(field[a], field[b]) > 0.999 * radius for a, b, radius in self.discs]
        return any(one.mean() > 0.5 for one in held)

    def penalty(self, field: Array) -> float:
        """Return J2."""
        power = weighted_power(self.cost.ravel(), field.ravel())
        if self.stiffness is not None:
            power += (self.stiffness * np.diff(field) ** 2).sum()
        return 0.0 - power

    def gradient(self, field: Array, slopes: Array) -> Array:
        """Return dJ/dfield, given the slopes of J1 from a backward sweep."""
        half = self.dt * slopes.T - self.cost * field
        if self.stiffness is not None:
            half += np.diff(self.stiffness * np.diff(field), prepend=0, append=0)
        return 2 * half

    def project(self, field: Array, weights: Weights = ()) -> Pulse:
        """Return the nearest allowed field."""
        parts = zip(self.controls, field, weights or (None,) * len(field), strict=True)
        return self.pulse([control.nearest(row, own, self.dt) for control, row, own in parts])

    def pulse(self, variables: list[Array]) -> Pulse:
        """Return the field of each row's variables, which not even rounding takes outside."""
        self._into_discs(variables)
        pairs = list(zip(self.controls, variables, strict=True))
        rows = [own if c.basis is None else np.clip(c.field(own), *c.bounds) for c, own in pairs]
        self._into_discs(rows)
        return Pulse(
            np.reshape(rows, (-1, len(self.dt))),
            tuple(None if c.basis is None else own for c, own in pairs),
        )

    def _into_discs(self, rows: list[Array]) -> None:
        for a, b, radius in self.discs:
            size = np.hypot(rows[a], rows[b])
            factor = np.where(size > radius, (1 - 1e-15) * radius / np.maximum(size, radius), 1)
            rows[a], rows[b] = factor * rows[a], factor * rows[b]


def _is_near(a: Array, b: Array, tolerance: float) -> bool:
    return bool(np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b))


def _fit(
    apply: Callable[[Array], Array],
    transpose: Callable[[Array], Array],
    count: int,
    signal: Array,
    conditioning: float = 1e-8,
) -> Array:
    """Return the `count` numbers whose image under a linear map is nearest to the signal."""
    if not (norm := np.linalg.norm(signal)):
        return np.zeros(count)
    matrix = LinearOperator((len(signal), count), matvec=apply, rmatvec=transpose, dtype=float)
    most = 1000 if count == len(signal) else int(np.clip(5e6 / len(signal), 50, 1000))
    limits = {"atol": 1e-10, "btol": 1e-10, "conlim": 1 / conditioning, "iter_lim": most}
    return norm * lsqr(matrix, signal / norm, **limits)[0]


def default_labels(count: int) -> list[str]:
    return ["field"] if count == 1 else [f"control {j}" for j in range(count)]
