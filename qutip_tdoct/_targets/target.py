"""Targets that can be weighted, windowed and added."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .._base import checks
from .._sampling.signals import Args, Signal


@dataclass(frozen=True)
class Summand:
    """One term of a `Target`, as the user gave it."""

    source: Any
    weight: float = 1.0
    label: str | None = None
    windows: tuple[Any, ...] = ()
    reference: Signal | None = None
    is_gate: bool = False


class Target:
    """Wraps any target so that ``+``, ``-`` and a scalar ``*`` combine them.

    Parameters
    ----------
    x : ket, operator or Target
        In any form that `optimize_td_target` takes. A ket means its projector.
    window : (start, stop) or signal, optional
        The target counts only from `start` to `stop`, both included, or with a
        weight that is the signal. The integral is still divided by the whole T.
    label : str, optional
        Its name in the result and in plots.

    Examples
    --------
    Follow level 1 during the second half, and keep out of level 2 throughout:

    >>> late = tdoct.Target(qutip.basis(3, 1), window=(5, 10), label="level 1")
    >>> late - 4 * tdoct.Target(qutip.basis(3, 2), label="leakage")
    <Target: 1 * level 1 - 4 * leakage>
    """

    __array_ufunc__ = None  # NumPy's scalars then leave the product to this class.

    def __init__(self, x: Any, *, window: Any = None, label: str | None = None) -> None:
        if x is None:
            raise TypeError("Target needs a ket, an operator or a Target, but got None.")
        if isinstance(x, list | tuple) and any(isinstance(item, Target) for item in x):
            raise TypeError(
                f"A target must be one Target, but is a list of {len(x)}. Join them with +."
            )
        if isinstance(x, Target):
            summands = x._summands
        else:
            summands = (x if isinstance(x, Summand) else Summand(x),)
        windows = () if window is None else (window,)
        self._summands: tuple[Summand, ...] = tuple(
            replace(s, windows=s.windows + windows, label=str(label or "") or s.label)
            for s in summands
        )

    def __add__(self, other: Any) -> Target:
        if isinstance(other, numbers.Number):
            return self if other == 0 else NotImplemented  # sum() starts from 0.
        return self._with(self._summands + Target(other)._summands)

    def __radd__(self, other: Any) -> Target:
        return self.__add__(other) if isinstance(other, numbers.Number) else Target(other) + self

    def __sub__(self, other: Any) -> Target:
        return NotImplemented if isinstance(other, numbers.Number) else self + -Target(other)

    def __rsub__(self, other: Any) -> Target:
        return (-self).__radd__(other)

    def __mul__(self, factor: float) -> Target:
        factor = checks.number(factor, "The weight of a Target")
        return self._with(tuple(replace(s, weight=s.weight * factor) for s in self._summands))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Target:
        return self * (1 / divisor)

    def __neg__(self) -> Target:
        return self * -1

    def __repr__(self) -> str:
        terms = (f"{s.weight:g} * {s.label or f'term {k}'}" for k, s in enumerate(self._summands))
        return f"<Target: {' + '.join(terms).replace('+ -', '- ')}>"

    def _with(self, summands: tuple[Summand, ...]) -> Target:
        out = Target(self)
        out._summands = summands
        return out


def track(op: Any, signal: Any, tlist: ArrayLike, *, args: Args | None = None) -> Target:
    """Return a target with the integrand ``-(<op> - r(t))**2``.

    Parameters
    ----------
    op : Hermitian operator, or a ket for its projector
        It need not be positive, and it may depend on time.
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
    reference = Signal(signal, "The signal of track", checks.times(tlist)).bind(args)
    return Target(Summand(op, reference=reference))


def follow_gate(U: Any) -> Target:
    """Return a target with the integrand ``abs(trace(U(t).dag() V(t)))**2 / d**2``.

    ``V(t)`` is the evolution within the `d` orthonormal kets that are passed
    as `psi0`. The global phase does not matter. With `c_ops`, the integrand is
    the process fidelity, which is the same when the rates are 0.

    Parameters
    ----------
    U : Qobj, QobjEvo, list or function
        A unitary d x d matrix in the basis of those kets, or a path of them.

    Examples
    --------
    >>> kets = [qutip.basis(2, 0), qutip.basis(2, 1)]
    >>> result = tdoct.optimize_td_target(
    ...     qutip.sigmaz(), kets, np.linspace(0, 5, 51), None, qutip.sigmax(),
    ...     final_target=tdoct.follow_gate(qutip.sigmax()), alpha=0,
    ... )
    >>> round(result.J1, 6)
    1.0
    """
    return Target(Summand(Qobj(U) if isinstance(U, np.ndarray) else U, is_gate=True))
