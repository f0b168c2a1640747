"""The plain target: the population of a ket, or the expectation value of an operator.

Targets that can be weighted, windowed and added.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

from .._sampling.sampled import Sampled, lowest_value
from .._sampling.varying import Varying
from .._utils import Array, QobjEvoLike, Range, SignalLike, validate
from .functional import Maker, Setting, TargetFunctional, Term, WindowArgument


class Expectation(TargetFunctional):
    """With a list of kets as psi0, the integrand is the mean over them."""

    def __init__(self, given: QobjEvoLike, setting: Setting) -> None:
        layout, zero = setting.layout, setting.source(given).zero
        like_gate = layout.listed and zero.shape == (len(layout.given),) * 2
        self._observable = setting.observable(given, "For a gate, use follow_gate(U)." * like_gate)
        self.probes, self.scale = self._observable.probes, self._observable.scale
        self.sought = sampled = self._observable.sampled
        self.signature = self._observable.form, self._observable.width, self._observable.states
        self.span = self._observable.span
        if layout.deviation:
            setting.refuse_exponent("can be negative, since psi0 is traceless")
        if setting.checking and not zero.isket:
            _check_sign(sampled, self.scale, setting)

    def integrand(self, measured: Array) -> Array:
        return self._observable.mean(measured)

    def value(self, measured: Array, weights: Array) -> float:
        return self._observable.total(measured, weights)

    def derivative(self, measured: Array, weights: Array) -> Array:
        return self._observable.mean_derivatives(measured, weights)

    def show(self, measured: Array) -> dict[str, Array]:
        return {"curve": self._observable.mean(measured)}

    def size(self, measured: Array) -> float:
        return max(abs(self._observable.mean(measured)).max(), 1e-4 * self.scale)


def _check_sign(op: Sampled, scale: float, setting: Setting) -> None:
    if setting.exponent > 1 and not setting.final:
        lowest = lowest_value(op, setting.name)
        if lowest < -1e-10 * scale:
            setting.refuse_exponent(f"is indefinite, with the eigenvalue {lowest:.3g}")


@dataclass(frozen=True)
class _Entry:
    make: Maker
    weight: float = 1.0
    label: str | None = None
    windows: tuple[Range | SignalLike, ...] = ()


class Target:
    """Wraps any target so that ``+``, ``-`` and a scalar ``*`` combine them.

    Parameters
    ----------
    x : ket, operator or Target
        In any form that `optimize_td_target` takes. A ket means its projector.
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
        entries = x._entries if isinstance(x, Target) else (_Entry(partial(Expectation, x)),)
        windows = () if window is None else (window,)
        self._entries: tuple[_Entry, ...] = tuple(
            replace(s, windows=s.windows + windows, label=str(label or "") or s.label)
            for s in entries
        )

    def __add__(self, other: TargetLike) -> Target:
        if isinstance(other, numbers.Number):
            return self if other == 0 else NotImplemented  # sum() starts from 0.
        return self._with(self._entries + Target(other)._entries)

    def __radd__(self, other: TargetLike) -> Target:
        return self.__add__(other) if isinstance(other, numbers.Number) else Target(other) + self

    def __sub__(self, other: TargetLike) -> Target:
        return NotImplemented if isinstance(other, numbers.Number) else self + -Target(other)

    def __rsub__(self, other: TargetLike) -> Target:
        return (-self).__radd__(other)

    def __mul__(self, factor: float) -> Target:
        factor = validate.number(factor, "The weight of a Target")
        return self._with(tuple(replace(s, weight=s.weight * factor) for s in self._entries))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Target:
        return self * (1 / divisor)

    def __neg__(self) -> Target:
        return self * -1

    def __repr__(self) -> str:
        terms = (f"{s.weight:g} * {s.label or f'term {k}'}" for k, s in enumerate(self._entries))
        return f"<Target: {' + '.join(terms).replace('+ -', '- ')}>"

    def _with(self, entries: tuple[_Entry, ...]) -> Target:
        out = Target(self)
        out._entries = entries
        return out


TargetLike: TypeAlias = Target | QobjEvoLike


def target_of(make: Maker) -> Target:
    """Return the `Target` of one kind."""
    return Target(())._with((_Entry(make),))


class TargetArgument:
    """The argument `target` or `final_target`, or that of a `Constraint`, ready to be sampled."""

    def __init__(self, given: TargetLike, name: str, final: bool, **setting: Any) -> None:
        """`setting` has those fields of a `Setting` that all terms of a problem share."""
        tlist, args = setting["tlist"], setting["args"]
        self.name, self.final = name, final
        self.is_bare, entries = not isinstance(given, Target), Target(given)._entries
        self._read: list[tuple[_Entry, Setting, WindowArgument | None]] = []
        for k, entry in enumerate(entries):
            name = self.name if len(entries) == 1 else f"{self.name}[{k}]"
            if final and entry.windows:
                raise ValueError(f"{name} counts at the last time only, but has a window.")
            own = Setting(name, times=tlist, final=final, has_window=bool(entry.windows), **setting)
            if entry.weight < 0:
                own.refuse_exponent(f"has the weight {entry.weight:g}")
            window = WindowArgument(entry.windows, name, tlist, args) if entry.windows else None
            self._read.append((entry, own, window))

    @property
    def settings(self) -> list[Setting]:
        return [setting for _, setting, _ in self._read]

    @property
    def sources(self) -> list[Varying]:
        """The kets and operators that sampling has read."""
        return [one for own in self.settings for _, one in own.sources if isinstance(one, Varying)]

    def sample(self, times: Array) -> list[Term]:
        return [
            Term(
                kind := entry.make(replace(setting, times=times)),
                setting.name,
                entry.label or setting.name,
                entry.weight,
                setting.final and not kind.is_of_whole_run,
                window.sample(times) if window else None,
            )
            for entry, setting, window in self._read
        ]
