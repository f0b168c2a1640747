"""Targets on the waveform of one expectation value: in time, `track`; in frequency, `emission`."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .._propagation.system import Probe, given_probe, named_probe
from .._sampling import sampled
from .._utils import Args, Array, BandLike, QobjEvoLike, SignalLike, validate
from .._utils.functions import UserFunction, Values
from .._utils.signals import Signal
from .._utils.validate import band_bins
from .functional import EXPECTATION, TargetFunctional, TermContext
from .target import Target, target_of


def track(
    op: QobjEvoLike, signal: SignalLike, tlist: ArrayLike, *, args: Args | None = None
) -> Target:
    """Return a target with the integrand ``-(<op> - r(t))**2``.

    Parameters
    ----------
    op : Hermitian operator, or a ket for its projector
        It need not be positive. It may depend on time and on optimised names, as `signal` may.
    signal : signal
        The expectation value ``r(t)`` that is wanted.
    tlist : array_like
        The times to which an array refers.
    args : dict, optional
        Parameters of the signal. They may instead be given to the optimiser.

    Examples
    --------
    >>> tlist = np.linspace(0, 10, 201)
    >>> target = tdoct.track(qutip.sigmaz(), "cos(t / 4)", tlist)
    >>> result = tdoct.optimize_td_target(
    ...     0 * qutip.sigmaz(), qutip.basis(2, 0), tlist, target, qutip.sigmax(), alpha=1e-4
    ... )
    >>> bool(result.J1 > -1e-5)
    True
    """
    reference = Signal(signal, "The signal of track", validate.times(tlist)).bind(args)
    return target_of(partial(Tracking, op, reference))


class Tracking(TargetFunctional):
    """The integrand ``-(<op> - r(t))**2``, with ``<op>`` averaged over a list of kets.

    If the signal r takes optimised names, it is measured too, in a last column.
    """

    span, quantity = (-np.inf, 0.0), EXPECTATION

    def __init__(self, op: QobjEvoLike, signal: Signal, context: TermContext) -> None:
        self._observable = context.observable(op)
        context.refuse_exponent("is made by track, which is negative")
        times, self.probes = context.times, self._observable.probes
        signal = context.read_once(signal, lambda s: s.of_problem(context.args | context.names))
        self._reference = signal.real(times)  # With any names near their guesses.
        self._names = frozenset(signal.names_used(context.names, times))
        if self._names:
            make = partial(_reference_probes, signal.held.live(self._names), self._names, times)
            probe = named_probe(self._names, make).moved(0, self._observable.width)
            self.probes = [*self.probes, probe]
        self.scale = (abs(self._reference).max() or self._observable.scale) ** 2

    @cached_property
    def tracked_axis(self) -> int | None:  # type: ignore[override]
        return sampled.position_axis(self._observable.sampled)

    def integrand(self, measured: Array) -> Array:
        wanted, achieved = self._curves(measured)
        return -((wanted - achieved) ** 2)

    def derivative(self, measured: Array, weights: Array) -> Array:
        by_values = 2 * weights * np.subtract(*self._curves(measured))
        own = self._observable.derivatives(measured[:, : self._observable.width], by_values)
        return np.column_stack([own, -by_values / 2]) if self._names else own

    def show(self, measured: Array) -> dict[str, Array]:
        """Return ``<op>`` and r; and if `op` is a position on a grid, the index of its "axis"."""
        wanted, achieved = self._curves(measured)
        axis = {} if self.tracked_axis is None else {"axis": np.array(self.tracked_axis)}
        return {"reference": wanted, "curve": achieved, **axis}

    def size(self, measured: Array) -> float:
        return np.abs(self._curves(measured)).max() ** 2

    def _curves(self, measured: Array) -> tuple[Array, Array]:
        """Return r(t) and ``<op>``, each of shape (times,)."""
        wanted = measured[:, -1].real if self._names else self._reference[-len(measured) :]
        return wanted, self._observable.mean(measured[:, : self._observable.width])


def _reference_probes(
    f: UserFunction, names: frozenset[str], times: Array, values: Values
) -> list[Probe]:
    """Return the probe that gives the signal ``f(t, **names)`` at these `values` of the names."""
    return [given_probe(validate.real(f.over_time(times, values.only(names)), f.name))]


def emission(op: QobjEvoLike, band: BandLike, *, taper: SignalLike | None = None) -> Target:
    """Return a target worth the mean square of the part of ``taper(t) <op>(t)`` in `band`.

    With ``s`` that signal on the points of a uniform `tlist`, the value is
    ``mean(irfft(rfft(s) * inside, len(s))**2)``. With a list of kets as `psi0`
    it is the mean over them. It takes no window and is no `final_target`.

    Parameters
    ----------
    op : Hermitian operator
        For an atom's harmonics, the force on the electron.
    band : (low, high) or a list of them
        Angular frequencies.
    taper : signal, optional
        The default is sin² over the run.

    Examples
    --------
    >>> result = tdoct.optimize_td_target(
    ...     qutip.sigmaz(), qutip.basis(2, 1), np.linspace(0, 50, 1001),
    ...     tdoct.emission(qutip.sigmax(), (1.5, 2.5)), qutip.sigmax(), alpha=1e-3,
    ... )
    >>> round(result.J1, 2)  # A full dipole under the taper has 3/16.
    0.19
    """
    return target_of(partial(Emission, op, validate.bands(band), taper))


class Emission(TargetFunctional):
    """The mean square of ``taper(t) <op>(t)`` after a band-pass filter.

    The filter is an orthogonal projection P. So with the tapered signal s on N points, the value is
    ``|P s|**2 / N``, and its gradient by s is ``2 P s / N``.
    """

    span = (0.0, np.inf)
    is_of_whole_run = True
    summary = "power {value:.3g} in its band"
    quantity, compared_with_guess = EXPECTATION, "curve"

    def __init__(
        self,
        op: QobjEvoLike,
        bands: list[tuple[float, float]],
        taper: SignalLike | None,
        context: TermContext,
    ) -> None:
        name, tlist = context.name, context.tlist
        if context.final or context.window:
            raise ValueError(
                f"{name} is an emission, which belongs to the whole run, so it can have no window "
                "and be no final_target. Pass it as target, and choose its times with taper."
            )
        context.refuse_exponent("is an emission, which is no average over time")
        self._observable = context.observable(op)
        self.probes, self.scale = self._observable.probes, self._observable.scale**2
        self._bands, self._inside = np.array(bands), band_bins(bands, tlist, len(tlist), name)
        if taper is None:
            self._taper = np.sin(np.pi * (tlist - tlist[0]) / np.ptp(tlist)) ** 2
        else:
            signal = Signal(taper, f"The taper of {name}", tlist)
            self._taper = signal.bind(context.args).real(tlist)
        self._shown_taper = np.interp(context.times, tlist, self._taper)
        # Finer times may be uneven, so the spectrum stays that of the problem's own.
        self._on_tlist = slice(None, None, (len(context.times) - 1) // (len(tlist) - 1))

    def value(self, measured: Array, weights: Array) -> float:
        return weights.sum() * (self._filtered(measured) ** 2).mean()

    def derivative(self, measured: Array, weights: Array) -> Array:
        filtered = self._filtered(measured)
        by_values = np.zeros((len(measured), filtered.shape[1]))
        by_values[self._on_tlist] = (
            2 * weights.sum() / filtered.size * self._taper[:, None] * filtered
        )
        return self._observable.derivatives(measured, by_values)

    def show(self, measured: Array) -> dict[str, Array]:
        """Return ``<op>`` before the taper, the "band" of shape (ranges, 2), and the "taper"."""
        curve = self._observable.mean(measured)
        return {"curve": curve, "band": self._bands, "taper": self._shown_taper}

    def size(self, measured: Array) -> float:
        """Return ten times the value: yields span decades, so only an error of a tenth misleads."""
        return max(10 * (self._filtered(measured) ** 2).mean(), 1e-20 * self.scale)

    def _filtered(self, measured: Array) -> Array:
        """Return P s on the points of tlist, of shape (times, states)."""
        signal = self._taper[:, None] * self._observable.values(measured[self._on_tlist])
        return fft.irfft(fft.rfft(signal, axis=0) * self._inside[:, None], len(signal), axis=0)
