"""One row of a field: its penalty and its limits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, lsqr

from .._utils import Array
from .control import Basis

_LARGEST_CARRIER = 20  # Of field / shape, over the field's peak, in a guess that follows it.


Weights = tuple[Array | None, ...]  # For each row, those of its basis.


class Pulse(NamedTuple):
    field: Array
    weights: Weights

    @property
    def variables(self) -> list[Array]:
        """For each row its weights, or without a basis the row itself."""
        pairs = zip(self.field, self.weights or (None,) * len(self.field), strict=True)
        return [row if weights is None else weights for row, weights in pairs]


class Disc(NamedTuple):
    """Two rows whose ``hypot`` may not exceed the radius."""

    first: int
    second: int
    radius: float


@dataclass(frozen=True)
class ControlRow:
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
    corridor: Array | None = None  # (2, intervals): bounds that vary. `bounds` then spans them.
    slew: float | None = None
    area: float | None = None
    ends: tuple[float | None, float | None] | None = None
    averages_weights: bool = True  # Whether the field keeps any bounds that its weights keep.

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    @property
    def allows_zero(self) -> bool:
        return not (self.fluence or self.area) and self.ranges[0].max() <= 0 <= self.ranges[1].min()

    @property
    def is_box(self) -> bool:
        """Whether there are coordinates in which its limits are a box. If not, see `ConvexSet`."""
        if any(one is not None for one in (self.corridor, self.slew, self.area, self.ends)):
            return False
        return (self.band is None or self.basis is None) and (self.is_plain or not self.is_bounded)

    @property
    def is_plain(self) -> bool:
        """Whether a limit on the size of its variables is one on the field's."""
        return self.band is None and self.fluence is None and self.averages_weights

    @cached_property
    def ranges(self) -> Array:
        """The lowest and the highest value on each interval. They cross if the ends clash."""
        out = (
            np.outer(self.bounds, np.ones(len(self.shape)))
            if self.corridor is None
            else self.corridor.copy()
        )
        for n, end in zip((0, -1), self.ends or (), strict=False):
            if end is not None:
                out[:, n] = max(out[0, n], end), min(out[1, n], end)
        return out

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
        """Return the variables of the nearest row in a box; zero if none is nearest."""
        variables = np.clip(self.fit(signal, weights), *self.bounds)
        if self.fluence is not None and (row := self.field(variables)).any():
            variables = variables * np.sqrt(self.fluence / (row**2 * dt).sum())
        return variables

    def fit(self, signal: Array, weights: Array | None) -> Array:
        """Return the variables that come nearest to a signal; `weights` if they give it."""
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
