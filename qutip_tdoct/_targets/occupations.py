"""A ket with prescribed occupations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .._grid.operator import own_layers
from .._numerics.eigensolvers import lowest_levels
from .._utils import Args, Array, describe, qobjs, validate, warn
from .._utils.qobjs import operator_norm
from .._utils.signals import SampledCoefficient, Signal


def occupations(
    H0: Qobj, levels: Mapping[int, Any], tlist: ArrayLike, *, args: Args | None = None
) -> QobjEvo:
    """Return the ket ``sum_n sqrt(p_n(t)) exp(-i E_n t) |n>`` as a target.

    Parameters
    ----------
    H0 : Qobj
        The Hamiltonian whose levels are meant, counted upwards from 0. The
        largest component of each ``|n>`` is taken real and positive.
    levels : dict
        A signal ``p_n(t)`` for each level. They must add up to 1.
    tlist : array_like
        The times to which arrays refer.
    args : dict, optional
        Parameters of the signals. They may instead be given to the optimiser.

    Examples
    --------
    >>> target = tdoct.occupations(qutip.num(2), {0: "1 - t", 1: "t"}, [0, 0.5, 1])
    >>> round(qutip.expect(qutip.num(2), target(0.25)), 12)
    0.25
    """
    qobjs.qobj(H0, "H0", "oper")
    times, size = validate.times(tlist), H0.shape[0]
    if not isinstance(levels, Mapping) or not levels:
        raise TypeError(
            "occupations needs a dict {level: signal} with at least one level, but got "
            f"{describe(levels)}."
        )
    numbers = [validate.integer(n, "A level of occupations", 0, size - 1) for n in levels]
    signals = [
        Signal(p, f"The occupation of level {n}", times).bind(args) for n, p in levels.items()
    ]
    curves = _Curves(signals)
    if not any(signal.lacks_args for signal in signals):
        curves.sample(times)
    with own_layers():
        energies, kets = lowest_levels(H0, min(max(numbers) + 2, size), "H0")
    close = 1e-9 * np.ptp(energies) + 1e-13 * min(operator_norm(H0), 1e3 * abs(energies).max())
    for n in numbers:
        if (abs(energies - energies[n]) <= close).sum() > 1:
            warn(
                f"Level {n} of H0 is degenerate (energy {energies[n]:g}), so its ket is an "
                "arbitrary one of several. Give the target as kets, or split the levels."
            )
    terms = [[kets[n], _LevelAmplitude(curves, k, energies[n])] for k, n in enumerate(numbers)]
    return QobjEvo(terms, compress=False)


class _Curves:
    """The occupations of all levels, which can only be checked together."""

    def __init__(self, signals: list[Signal]) -> None:
        self.signals = signals
        self._last = np.zeros(0), np.zeros(0)

    def sample(self, times: Array) -> Array:
        last_times, values = self._last
        if np.array_equal(times, last_times):
            return values
        values = np.array([signal.real(times) for signal in self.signals])
        if len(times) > 1:  # A solver may ask for a single time beyond the end.
            self._check(values, times)
        self._last = times.copy(), values
        return values

    def _check(self, values: Array, times: Array) -> None:
        k, n = np.unravel_index(values.argmin(), values.shape)
        if values[k, n] < -1e-9:
            raise validate.Undefined(
                f"{self.signals[k].name} is negative, {values[k, n]:g} at t = {times[n]:g}. "
                "All occupations must lie in [0, 1]."
            )
        total = values.sum(axis=0)
        n = abs(total - 1).argmax()
        if abs(total[n] - 1) > 1e-6:
            raise validate.Undefined(
                f"The occupations must sum to 1, but their sum is {total[n]:.7g} at "
                f"t = {times[n]:g}. Name the remaining levels, or use track for one level."
            )


class _LevelAmplitude(SampledCoefficient):
    def __init__(self, curves: _Curves, index: int, energy: float) -> None:
        super().__init__({})
        self._curves, self._index, self._energy = curves, index, energy

    def __reduce__(self) -> tuple[Any, ...]:
        return _LevelAmplitude, (self._curves, self._index, self._energy)

    def sample(self, times: Array) -> Array:
        occupation = np.maximum(self._curves.sample(times)[self._index], 0)
        return np.sqrt(occupation) * np.exp(-1j * self._energy * times)

    def replace_arguments(self, _args: Args | None = None, **kwargs: Any) -> "_LevelAmplitude":
        if not (args := {**(_args or {}), **kwargs}):
            return self
        curves = _Curves([signal.bind(args) for signal in self._curves.signals])
        return _LevelAmplitude(curves, self._index, self._energy)
