"""`Target`, the weighted sum that users build, and the way from it to the terms of J1.

A `Target` knows nothing of a problem. A `TargetArgument` joins it with one, and samples it on any
times. A bare ket or operator becomes the plainest functional, `Expectation`.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .._numerics.compiled.blas import weighted_power
from .._sampling.observables import SQUARED
from .._sampling.sampled import lowest_value
from .._sampling.varying import Varying
from .._utils import Array, QobjEvoLike, Range, SignalLike, validate
from .functional import EXPECTATION, POPULATION, TargetFunctional, Term, TermContext, read_window


class Expectation(TargetFunctional):
    """The integrand ``|<phi(t)|psi>|**2`` of a ket, or ``<psi|O(t)|psi>`` of an operator.

    With a list of kets as psi0, it is the mean over them.
    """

    def __init__(self, given: QobjEvoLike, context: TermContext) -> None:
        layout, zero = context.layout, context.source(given).zero
        like_gate = layout.listed and zero.shape == (len(layout.given),) * 2
        self._observable = context.observable(given, "For a gate, use follow_gate(U)." * like_gate)
        self.probes, self.scale = self._observable.probes, self._observable.scale
        self.ket_or_operator = sampled = self._observable.sampled
        self.signature = self._observable.form, self._observable.width, layout.states
        self.span, self.quantity = self._observable.span, POPULATION if zero.isket else EXPECTATION
        if layout.deviation:
            context.refuse_exponent("can be negative, since psi0 is traceless")
        if context.validates and context.exponent > 1 and not (context.final or zero.isket):
            lowest = lowest_value(sampled, context.name)
            if lowest < -1e-10 * self.scale:
                context.refuse_exponent(f"is indefinite, with the eigenvalue {lowest:.3g}")

    def integrand(self, measured: Array) -> Array:
        return self._observable.mean(measured)

    def value(self, measured: Array, weights: Array) -> float:
        if self._observable.form != SQUARED or len(weights) == 1:
            return (weights * self._observable.mean(measured)).sum()
        sums = [weighted_power(weights, np.ascontiguousarray(z)) for z in measured.T]  # One pass.
        return sum(sums) / self._observable.layout.states

    def derivative(self, measured: Array, weights: Array) -> Array:
        return self._observable.derivatives(measured, weights)

    def size(self, measured: Array) -> float:
        return max(abs(self._observable.mean(measured)).max(), 1e-4 * self.scale)


@dataclass(frozen=True)
class _Summand:
    """One summand of a `Target`. `make` builds its functional, once there is a problem."""

    make: Callable[[TermContext], TargetFunctional]
    weight: float = 1.0
    label: str | None = None
    windows: tuple[Range | SignalLike, ...] = ()


class Target:
    """Wraps any target so that ``+``, ``-`` and a scalar ``*`` combine them.

    Parameters
    ----------
    x : ket, operator or Target
        In any form that `optimize_td_target` takes. A ket means its projector, and a list with
        one ket for each point of `tlist` is a path.
    window : (start, stop) or signal, optional
        The target counts only from `start` to `stop`, which need not be points
        of `tlist`, or with a weight that is the signal. The integral is still
        divided by the whole T.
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

    def __init__(
        self, x: TargetLike, *, window: Range | SignalLike | None = None, label: str | None = None
    ) -> None:
        if x is None:
            raise TypeError("Target needs a ket, an operator or a Target, but got None.")
        if isinstance(x, list | tuple) and any(isinstance(item, Target) for item in x):
            raise TypeError(
                f"A target must be one Target, but is a list of {len(x)}. Join them with +."
            )
        summands = x._summands if isinstance(x, Target) else (_Summand(partial(Expectation, x)),)
        windows = () if window is None else (window,)
        self._summands: tuple[_Summand, ...] = tuple(
            replace(s, windows=s.windows + windows, label=str(label or "") or s.label)
            for s in summands
        )

    def __add__(self, other: TargetLike) -> Target:
        if isinstance(other, numbers.Number):
            return self if other == 0 else NotImplemented  # sum() starts from 0.
        return _sum_of(self._summands + Target(other)._summands)

    def __radd__(self, other: TargetLike) -> Target:
        return self.__add__(other) if isinstance(other, numbers.Number) else Target(other) + self

    def __sub__(self, other: TargetLike) -> Target:
        return NotImplemented if isinstance(other, numbers.Number) else self + -Target(other)

    def __rsub__(self, other: TargetLike) -> Target:
        return (-self).__radd__(other)

    def __mul__(self, factor: float) -> Target:
        factor = validate.number(factor, "The weight of a Target")
        return _sum_of(tuple(replace(s, weight=s.weight * factor) for s in self._summands))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Target:
        return self * (1 / divisor)

    def __neg__(self) -> Target:
        return self * -1

    def __repr__(self) -> str:
        terms = (f"{s.weight:g} * {s.label or f'term {k}'}" for k, s in enumerate(self._summands))
        return f"<Target: {' + '.join(terms).replace('+ -', '- ')}>"


TargetLike: TypeAlias = Target | QobjEvoLike


def _sum_of(summands: tuple[_Summand, ...]) -> Target:
    """Return the `Target` with these summands."""
    out = Target(())
    out._summands = summands
    return out


def target_of(make: Callable[[TermContext], TargetFunctional]) -> Target:
    """Return the `Target` with a single term, whose functional is ``make(context)``."""
    return _sum_of((_Summand(make),))


class TargetArgument:
    """The argument `target` or `final_target`, or a constraint's target, within its problem.

    Attributes
    ----------
    name
        What messages call it. Its terms are ``name[k]``, if there are several.
    final
        Whether it counts at the last time alone.
    is_bare
        Whether the user gave a ket or an operator, and not a `Target`.
    contexts
        The `TermContext` of each summand.
    """

    def __init__(self, given: TargetLike, name: str, final: bool, **shared: Any) -> None:
        """`shared` holds those fields of a `TermContext` that are the same for all terms."""
        tlist, args = shared["tlist"], shared["args"]
        self.name, self.final, self.is_bare = name, final, not isinstance(given, Target)
        self._summands = Target(given)._summands
        self.contexts: list[TermContext] = []
        for k, summand in enumerate(self._summands):
            name = self.name if len(self._summands) == 1 else f"{self.name}[{k}]"
            if final and summand.windows:
                raise ValueError(f"{name} counts at the last time only, but has a window.")
            window = (
                read_window(summand.windows, f"The window of {name}", tlist, args)
                if summand.windows
                else None
            )
            self.contexts.append(
                TermContext(name, times=tlist, final=final, window=window, **shared)
            )
            if summand.weight < 0:
                self.contexts[k].refuse_exponent(f"has the weight {summand.weight:g}")

    @property
    def sources(self) -> list[Varying]:
        """The user's kets and operators that its terms have read so far."""
        return [one for own in self.contexts for _, one in own.sources if isinstance(one, Varying)]

    def sample(self, times: Array) -> list[Term]:
        """Return its terms on these `times`: the problem's tlist, or that with its steps cut."""
        return [
            Term(
                functional := summand.make(replace(context, times=times)),
                context.name,
                summand.label or context.name,
                summand.weight,
                context.final and not functional.is_of_whole_run,
                context.window(times) if context.window else None,
            )
            for summand, context in zip(self._summands, self.contexts, strict=True)
        ]
