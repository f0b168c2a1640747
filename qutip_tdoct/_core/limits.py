"""What a field costs, and which fields are allowed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, lsqr

from .._base.arrays import Array
from .._kernels.sums import weighted_power

_LARGEST_CARRIER = 20  # Of field / shape, over the field's peak, in a guess that follows it.


@dataclass(frozen=True)
class Limit:
    """The penalty and the constraints of one control."""

    alpha: float
    strength: float  # How fast a unit field turns the state.
    shape: Array  # One value for each interval.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    band: Array | None = None  # Which bins of a real Fourier transform are allowed.
    fluence: float | None = None

    def filter(self, signal: Array) -> Array:
        """Remove the frequencies outside the band."""
        return fft.irfft(fft.rfft(signal) * self.band, len(signal))

    def taper(self, signal: Array) -> Array:
        """Multiply a guess by the shape, unless it follows the shape already.

        Otherwise its penalty may be astronomical, or with no penalty its edges stay.
        """
        envelope = _LARGEST_CARRIER * abs(signal).max() * self.shape / self.shape.max()
        return signal * self.shape if (abs(signal) > envelope)[self.shape > 0].any() else signal

    def project(self, signal: Array, dt: Array) -> Array:
        """Return the nearest allowed field; zero if none is nearest."""
        signal = np.where(self.shape > 0, signal, 0.0)
        if self.band is not None:
            signal = self._fit_band(signal)
        signal = np.clip(signal, *self.bounds)
        if self.fluence is not None and signal.any():
            signal = signal * np.sqrt(self.fluence / (signal**2 * dt).sum())
        return signal

    def _fit_band(self, signal: Array) -> Array:
        norm = np.linalg.norm(signal)
        if norm == 0:
            return signal
        envelope = LinearOperator(
            (len(signal),) * 2,
            matvec=lambda u: self.shape * self.filter(u),
            rmatvec=lambda v: self.filter(self.shape * v),
            dtype=float,
        )
        carrier = lsqr(envelope, signal / norm, atol=1e-10, btol=1e-10, iter_lim=1000)[0]
        fit = norm * (envelope @ carrier)
        if np.linalg.norm(fit) <= 1e-12 * norm:
            return np.zeros_like(signal)
        # Under a shape the fit is ill-conditioned. A field that is already
        # inside, as that of a run that is continued, must come through unchanged.
        return signal if np.linalg.norm(fit - signal) <= 1e-6 * norm else fit


@dataclass(frozen=True)
class Limits:
    """The limits of all controls. Fields have the shape (controls, intervals)."""

    controls: list[Limit]
    dt: Array

    @cached_property
    def cost(self) -> Array:
        """The weights ``alpha dt / shape``, with 0 where the shape is."""
        return np.array(
            [c.alpha * self.dt / np.where(c.shape > 0, c.shape, np.inf) for c in self.controls]
        )

    def penalty(self, field: Array) -> float:
        """Return J2."""
        return 0.0 - weighted_power(self.cost.ravel(), field.ravel())

    def gradient(self, field: Array, slopes: Array) -> Array:
        """Return dJ/dfield, given the slopes of J1 from a backward sweep."""
        return 2 * (self.dt * slopes.T - self.cost * field)

    def project(self, field: Array) -> Array:
        pairs = zip(self.controls, field, strict=True)
        return np.array([control.project(row, self.dt) for control, row in pairs])
