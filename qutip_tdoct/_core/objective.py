"""J1 as a function of what the probes read, and its derivative."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._kernels.sums import weighted_power

# How a term's expectation value follows from its columns of the readings.
SQUARED = "squared"  # |<phi|psi>|**2
QUADRATIC = "quadratic"  # <psi|A|psi>
LINEAR = "linear"  # Re <a|rho>


@dataclass(frozen=True)
class Term:
    """One summand of a target: its value is the mean over its columns."""

    label: str
    form: str
    columns: slice
    weight: float
    scale: float  # About the largest that the unweighted integrand can be.
    span: tuple[float, float]  # It cannot leave this range.
    final: bool = False
    window: Array | None = None
    reference: Array | None = None  # Makes the integrand -(value - reference)**2.

    def curve(self, readings: Array) -> Array:
        """Return the expectation value at each point."""
        z = readings[:, self.columns]
        values = z.real**2 + z.imag**2 if self.form == SQUARED else z.real
        return values[:, 0] if values.shape[1] == 1 else values.mean(axis=1)

    def integrand(self, readings: Array, points: slice = slice(None)) -> Array:
        curve = self.curve(readings[points])
        if self.reference is not None:
            curve = -((curve - self.reference[points]) ** 2)
        return self._weighted(curve)

    def share(self, readings: Array, weights: Array) -> float:
        """Return its part of J1, given the weights of the running terms."""
        if self.final:
            return self.integrand(readings, slice(-1, None))[0]
        if self.form != SQUARED or self.reference is not None:
            return (weights * self.integrand(readings)).sum()
        weights, columns = self._weighted(weights), readings.T[self.columns]
        sums = [weighted_power(weights, np.ascontiguousarray(z)) for z in columns]
        return sum(sums) / len(sums)

    def factors(self, readings: Array, outer: Array, out: Array) -> None:
        """Set the probes' source factors, given dJ1 by the integrand."""
        z = readings[:, self.columns]
        slope = self._weighted(outer)
        if self.reference is not None:
            slope = slope * 2 * (self.reference - self.curve(readings))
        share = z.shape[1] * (2 if self.form == LINEAR else 1)
        slope = (slope if share == 1 else slope / share)[:, None]
        np.multiply(slope, z if self.form == SQUARED else 1, out=out[:, self.columns])

    def _weighted(self, values: Array) -> Array:
        values = values if self.weight == 1 else self.weight * values
        return values if self.window is None else values * self.window


@dataclass(frozen=True)
class Objective:
    """``J1 = weights . (sum of running terms)**exponent + final terms at T``."""

    terms: list[Term]
    weights: Array
    exponent: int

    @property
    def columns(self) -> int:
        return max(term.columns.stop for term in self.terms)

    @property
    def scale(self) -> float:
        """About the largest that J1 can be, so that tolerances can be relative."""
        running, final = (
            sum(abs(t.weight) * t.scale for t in self.terms if t.final == final)
            for final in (False, True)
        )
        return running**self.exponent + final or 1.0

    @property
    def ceiling(self) -> float:
        """Bound J1 from above."""
        running, final = np.zeros(len(self.weights)), 0.0
        for term in self.terms:
            best = max(term.weight * end for end in term.span)
            if term.final:
                final += best
            else:
                running += best * (1 if term.window is None else term.window)
        return float(self.weights @ running**self.exponent + final)

    def size(self, curves: list[Array]) -> float:
        """Return the size that J1 has in a run, beside which an error is large or small."""
        sizes = {False: 0.0, True: 0.0}
        for t, curve in zip(self.terms, curves, strict=True):
            seen = t.scale if t.reference is not None else abs(curve).max()
            sizes[t.final] += abs(t.weight) * max(seen, 1e-4 * t.scale)
        return sizes[False] ** self.exponent + sizes[True]

    def shares(self, readings: Array) -> Array:
        """Return each term's part of J1."""
        weights = self._running_weights(readings)
        return np.array([term.share(readings, weights) for term in self.terms])

    def factors(self, readings: Array) -> Array:
        """Return the factors with which the probes' sources enter the multiplier."""
        running = self._running_weights(readings, self.exponent)
        out = np.empty_like(readings)
        for term in self.terms:
            outer = np.eye(1, len(out), len(out) - 1)[0] if term.final else running
            term.factors(readings, outer, out)
        return out

    def _running_weights(self, readings: Array, factor: int = 1) -> Array:
        if self.exponent == 1:
            return self.weights
        total = sum(term.integrand(readings) for term in self.terms if not term.final)
        return factor * self.weights * total ** (self.exponent - 1)
