"""The power that an expectation value has in a band of frequencies."""

from functools import partial

import numpy as np
from scipy import fft

from .._utils import Array, BandLike, QobjEvoLike, SignalLike, validate
from .._utils.signals import Signal
from .._utils.validate import band_bins
from .functional import Setting, TargetFunctional
from .target import Target, target_of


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
    span = (0.0, np.inf)
    is_of_whole_run = True

    def __init__(
        self,
        op: QobjEvoLike,
        bands: list[tuple[float, float]],
        taper: SignalLike | None,
        setting: Setting,
    ) -> None:
        name, tlist = setting.name, setting.tlist
        if setting.final or setting.has_window:
            raise ValueError(
                f"{name} is an emission, which belongs to the whole run, so it can have no window "
                "and be no final_target. Pass it as target, and choose its times with taper."
            )
        setting.refuse_exponent("is an emission, which is no average over time")
        self._observable = setting.observable(op)
        self.probes, self.scale = self._observable.probes, self._observable.scale**2
        self._bands, self._inside = np.array(bands), band_bins(bands, tlist, len(tlist), name)
        if taper is None:
            self._taper = np.sin(np.pi * (tlist - tlist[0]) / np.ptp(tlist)) ** 2
        else:
            self._taper = (
                Signal(taper, f"The taper of {name}", tlist).bind(setting.args).real(tlist)
            )
        # Finer times are uneven, so the spectrum stays that of the problem's own.
        self._own = slice(None, None, (len(setting.times) - 1) // (len(tlist) - 1))

    def value(self, measured: Array, weights: Array) -> float:
        return weights.sum() * (self._part(measured) ** 2).mean()

    def derivative(self, measured: Array, weights: Array) -> Array:
        part = self._part(measured)
        slopes = 2 * weights.sum() / part.size * self._taper[:, None] * part
        return self._observable.derivatives(measured, slopes)

    def show(self, measured: Array) -> dict[str, Array]:
        return {"curve": self._observable.mean(measured), "band": self._bands, "taper": self._taper}

    def size(self, measured: Array) -> float:
        """Yields span decades, so only an error of a tenth misleads."""
        return max(10 * (self._part(measured) ** 2).mean(), 1e-20 * self.scale)

    def _part(self, measured: Array) -> Array:
        signal = self._taper[:, None] * self._observable.values(measured[self._own])
        return fft.irfft(fft.rfft(signal, axis=0) * self._inside[:, None], len(signal), axis=0)
