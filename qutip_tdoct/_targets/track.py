"""An expectation value that follows a signal."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._propagation.system import in_columns
from .._sampling import sampled
from .._utils import Args, Array, QobjEvoLike, SignalLike, validate
from .._utils.signals import Signal
from .functional import Setting, TargetFunctional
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
    def __init__(self, op: QobjEvoLike, signal: Signal, setting: Setting) -> None:
        self._observable = setting.observable(op)
        setting.refuse_exponent("is made by track, which is negative")
        self._reference, probe = setting.follow(signal)
        self.probes, self._is_read = self._observable.probes, probe is not None
        if probe:  # The signal is then the last column.
            self.probes = in_columns([self.probes, [probe]])[0]
        self.scale = (abs(self._reference).max() or self._observable.scale) ** 2
        self.span = (-np.inf, 0.0)

    def integrand(self, measured: Array) -> Array:
        return -(self._miss(measured) ** 2)

    def derivative(self, measured: Array, weights: Array) -> Array:
        slopes = 2 * weights * self._miss(measured)
        own = self._observable.mean_derivatives(measured[:, : self._observable.width], slopes)
        return np.column_stack([own, -slopes / 2]) if self._is_read else own

    def show(self, measured: Array) -> dict[str, Array]:
        shown = dict(zip(("reference", "curve"), self._curves(measured), strict=True))
        if (axis := sampled.position_axis(self._observable.sampled)) is not None:
            shown["axis"] = np.array(axis)
        return shown

    def size(self, measured: Array) -> float:
        return np.abs(self._curves(measured)).max() ** 2

    def _miss(self, measured: Array) -> Array:
        return np.subtract(*self._curves(measured))

    def _curves(self, measured: Array) -> tuple[Array, Array]:
        """Return what is wanted, and what is achieved."""
        wanted = measured[:, -1].real if self._is_read else self._reference[-len(measured) :]
        return wanted, self._observable.mean(measured[:, : self._observable.width])
