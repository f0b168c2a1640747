"""From the controls to their limits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy import sparse

from .._base import Args, Array, SignalLike, describe, validate
from .._base.times import band_bins, midpoints, steps
from .._controls.control import Control, ControlsLike, check_operator
from .._controls.parameter import Parameter
from .._core.basis import Basis
from .._core.limits import Channel, Disc, Limits, default_labels
from .._functions.signals import Signal
from .._qobjs import qobjs
from .._sampling.states import Layout
from .._sampling.strength import strength


class Controls:
    """The argument `controls`: its fields, each with its name in the call, and its parameters."""

    def __init__(self, given: ControlsLike | None, needed: bool = True) -> None:
        if not (items := validate.listed(given)) and needed:
            raise ValueError(
                f"controls must have at least one Hermitian Qobj or Control, but is {given!r}."
            )
        self.fields: list[Control] = []
        self.arguments: list[str] = []
        self.parameters = [item for item in items if isinstance(item, Parameter)]
        for j, item in enumerate(items):
            argument = f"controls[{j}]" if validate.is_listed(given) else "controls"
            if not isinstance(item, Control | Parameter):
                check_operator(item, argument)
            if not isinstance(item, Parameter):
                self.fields.append(item if isinstance(item, Control) else Control(item))
                self.arguments.append(argument)
        self.names = [c.op for c in self.fields if isinstance(c.op, str)]
        self.names += [parameter.name for parameter in self.parameters]
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise ValueError(f"controls must have each name once, but has {twice[0]!r} twice.")

    @property
    def operators(self) -> list[Qobj]:
        """Those of the fields that are linear."""
        return [control.op for control in self.fields if isinstance(control.op, Qobj)]

    def centres(self, args: Args) -> Args:
        """Return the parameters' guesses, and the values in `args` at which named fields rest."""
        fields = {name: args[name] for name in self.names if name in args}
        return {**fields, **{one.name: one.values() for one in self.parameters}}

    def limits(self, alpha: ArrayLike | None, tlist: Array, args: Args) -> Limits:
        """Return the limits, in which every strength is still 1."""
        given = np.asarray(alpha, object)
        alphas = list(given) if given.ndim else [alpha] * len(self.fields)
        if len(alphas) != len(self.fields):
            raise ValueError(
                f"alpha must be one number, or one for each of the {len(self.fields)} controls "
                f"that are fields, but has {len(alphas)}."
            )
        parts = zip(self.fields, self.arguments, alphas, self._labels(), strict=True)
        rows = [
            _channel(control, argument, own, label, tlist, args)
            for control, argument, own, label in parts
        ]
        ones = np.ones(len(tlist) - 1)
        constant = Basis(ones[None]) if self.parameters else None
        for one in self.parameters:
            row = Channel(
                one.alpha / np.ptp(tlist), 1, ones, basis=constant, label=one.name, name=one.name
            )
            pairs = zip(one.ranges(), np.ndindex(one.values().shape), strict=True)
            rows += [replace(row, bounds=bounds, index=index) for bounds, index in pairs]
        return Limits(rows, steps(tlist), self._discs(rows))

    def with_strengths(self, limits: Limits, layout: Layout) -> Limits:
        """Check the operators, and return the limits with their strengths."""
        rows = list(limits.controls)
        for j, control in enumerate(self.fields):
            if isinstance(control.op, Qobj):
                qobjs.dims(control.op, self.arguments[j], layout.space)
                rows[j] = replace(rows[j], strength=strength(control.op, layout))
        return replace(limits, controls=rows)

    def _labels(self) -> list[str]:
        given = [str(c.label or (c.op if isinstance(c.op, str) else "")) for c in self.fields]
        labels = []
        for j, label in enumerate(given):
            if label and given.count(label) == 2:  # As from quadratures.
                label += " Q" if label in given[:j] else " I"
            labels.append(label or default_labels(len(given))[j])
        return labels

    def _discs(self, limits: list[Channel]) -> tuple[Disc, ...]:
        discs = []
        for amplitude in dict.fromkeys(c._amplitude for c in self.fields if c._amplitude):
            rows = [j for j, control in enumerate(self.fields) if control._amplitude is amplitude]
            a, b = limits[rows[0]], limits[rows[-1]]
            if len(rows) != 2 or a.basis != b.basis or not np.array_equal(a.shape, b.shape):
                raise ValueError(
                    "max_amplitude needs both controls from quadratures, once each and with one "
                    f"shape and basis, but there are {[self.arguments[j] for j in rows]}. For one "
                    "alone, use bounds."
                )
            discs.append(Disc(rows[0], rows[1], amplitude.most))
        return tuple(discs)


def _channel(
    control: Control, argument: str, alpha: object, label: str, tlist: Array, args: Args
) -> Channel:
    if alpha is not None:
        validate.number(alpha, "alpha", 0)
    if control.fluence is not None:
        alpha = 0
    elif control.alpha is not None:
        alpha = control.alpha
    elif alpha is None:
        raise ValueError(
            f"alpha is missing for {argument}. Give the weight of the penalty on the field as "
            "alpha=..., in the call or in a Control; 0 means no penalty."
        )
    shape = _shape(control.shape, f"The shape of {argument}", tlist, args)
    bounds = validate.interval((None, None) if control.bounds is None else control.bounds, "bounds")
    basis, reach = None, np.where(shape > 0, 1.0, 0)
    if control.basis is not None:
        basis = _basis(control.basis, f"The basis of {argument}", tlist, args)
        if control.bounds is not None or control._amplitude:
            reach = shape * _convex(basis, f"The basis of {argument}", tlist)
    if reach.min() < 1 - 1e-12 and not bounds[0] <= 0 <= bounds[1]:
        raise ValueError(
            f"The bounds of {argument} must include 0, because its shape or basis takes the field "
            f"towards 0 at some times, but they are {bounds}."
        )
    bands = None if control.band is None else validate.bands(control.band)
    return Channel(
        alpha=validate.number(alpha, "alpha"),
        strength=1.0,
        shape=shape,
        bounds=bounds,
        band=None if bands is None else band_bins(bands, tlist, len(tlist) - 1, argument),
        fluence=None if control.fluence is None else float(control.fluence),
        beta=float(control.beta),
        basis=basis,
        label=label,
        name=control.op if isinstance(control.op, str) else None,
    )


def _shape(shape: SignalLike | None, name: str, tlist: Array, args: Args) -> Array:
    times = midpoints(tlist)
    values = Signal(1 if shape is None else shape, name, tlist).bind(args).real(times)
    if (outside := abs(values - 0.5) > 0.5 + 1e-12).any():
        raise ValueError(
            f"{name} must lie in [0, 1], but is {values[outside][0]:g} at "
            f"t = {times[outside][0]:g}."
        )
    values = np.where(values < 1e-100, 0, np.minimum(values, 1))
    if not values.any():
        raise ValueError(f"{name} must be above 0 somewhere in tlist, but is 0 throughout.")
    return values


def _basis(
    given: Basis | ArrayLike | Sequence[SignalLike], name: str, tlist: Array, args: Args
) -> Basis:
    if sparse.issparse(given):
        given = Basis(sparse.csr_array(given, dtype=float, copy=True))
    if not isinstance(given, Basis):
        if not (isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 2):
            raise TypeError(
                f"{name} must be an array (functions, intervals) or a list of signals, but is "
                f"{describe(given)}."
            )
        signals = [
            Signal(one, f"{name}, function {k},", tlist) for k, one in enumerate(cast(Any, given))
        ]
        rows = [signal.bind(args).real(midpoints(tlist)) for signal in signals]
        given = Basis(np.reshape(rows, (-1, len(tlist) - 1)))
    if given.shape[1] != len(tlist) - 1 or not given.rows.count_nonzero():
        raise ValueError(
            f"{name} must have functions that are not all 0, on the {len(tlist) - 1} intervals of "
            f"tlist, but has shape {given.shape}. Build it with the same tlist."
        )
    return given


def _convex(basis: Basis, name: str, tlist: Array) -> Array:
    """Return the functions' sum, after checking that limits on the weights hold for the field."""
    total = np.ones(len(basis)) @ basis
    if basis.lowest() < -1e-12 or total.max() > 1 + 1e-9:
        raise ValueError(
            f"{name} must not be negative and must add up to at most 1, for bounds or "
            f"max_amplitude to hold, but it goes down to {basis.lowest():.3g} and adds up to "
            f"{total.max():.3g}. Use bases.splines or bases.steps."
        )
    return total
