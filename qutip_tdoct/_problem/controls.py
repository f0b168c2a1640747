"""From the controls to their limits.

The first field.
"""

import numbers
import reprlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy import sparse

from .._controls import projection
from .._controls.channel import ControlRow, Disc, Pulse
from .._controls.control import COMPLEX, Basis, Control, ControlsLike, Parameter, check_operator
from .._controls.convex_set import Clash
from .._controls.limits import Limits, default_labels
from .._sampling.states import Layout, strength
from .._utils import Args, Array, SignalLike, describe, qobjs, validate
from .._utils.signals import Signal
from .._utils.validate import band_bins, midpoints, steps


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
            row = ControlRow(
                one.alpha / np.ptp(tlist), 1, ones, basis=constant, label=one.name, name=one.name
            )
            pairs = zip(one.ranges(), np.ndindex(one.values().shape), strict=True)
            rows += [replace(row, bounds=bounds, index=index) for bounds, index in pairs]
        limits = Limits(rows, steps(tlist), self._discs(rows))
        for group, radius in limits.groups:
            self._require_a_field(limits, group, radius)
        return limits

    def with_strengths(self, limits: Limits, layout: Layout) -> Limits:
        """Check the operators, and return the limits with their strengths."""
        rows = list(limits.controls)
        for j, control in enumerate(self.fields):
            if isinstance(control.op, Qobj):
                qobjs.dims(control.op, self.arguments[j], layout.space)
                rows[j] = replace(rows[j], strength=strength(control.op, layout))
        return replace(limits, controls=rows)

    def _require_a_field(self, limits: Limits, rows: list[int], radius: float | None) -> None:
        channels = [limits.controls[j] for j in rows]
        try:
            projection.project(channels, radius, limits.dt, np.zeros((len(rows), len(limits.dt))))
        except Clash:
            control, keys = self.fields[rows[0]], projection.clashing(channels, radius, limits.dt)
            values = {**vars(control), "max_amplitude": radius}
            shown = [
                k if k in ("shape", "basis") else f"{k}={reprlib.repr(values[k])}" for k in keys
            ]
            raise ValueError(
                f"The limits of {' and '.join(self.arguments[j] for j in rows)} must allow some "
                f"field, but none meets {' together with '.join(shown)} on this tlist, which lasts "
                f"{limits.dt.sum():g}. Relax one of them."
            ) from None

    def _labels(self) -> list[str]:
        given = [str(c.label or (c.op if isinstance(c.op, str) else "")) for c in self.fields]
        labels = []
        for j, label in enumerate(given):
            if label and given.count(label) == 2:  # As from quadratures.
                label += " Q" if label in given[:j] else " I"
            labels.append(label or default_labels(len(given))[j])
        return labels

    def _discs(self, limits: list[ControlRow]) -> tuple[Disc, ...]:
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
) -> ControlRow:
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
    bounds, corridor = _bounds(control, argument, tlist, args)
    basis = (
        None
        if control.basis is None
        else _basis(control.basis, f"The basis of {argument}", tlist, args)
    )
    total = np.ones(1) if basis is None else np.ones(len(basis)) @ basis
    averages = basis is None or bool(basis.lowest() >= -1e-12 and total.max() <= 1 + 1e-9)
    reach = shape > 0 if basis is None else shape * total
    if (
        averages
        and corridor is None
        and reach.min() < 1 - 1e-12
        and not bounds[0] <= 0 <= bounds[1]
    ):
        raise ValueError(
            f"The bounds of {argument} must include 0, because its shape or basis takes the field "
            f"towards 0 at some times, but they are {bounds}."
        )
    ends: Any = (
        () if control.ends is None else tuple(None if x is None else float(x) for x in control.ends)
    )
    bands = None if control.band is None else validate.bands(control.band)
    return ControlRow(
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
        corridor=corridor,
        slew=None if control.slew in (None, np.inf) else float(control.slew or 0),
        area=None if control.area is None else float(control.area),
        ends=ends if set(ends) - {None} else None,
        averages_weights=averages,
    )


def _bounds(
    control: Control, argument: str, tlist: Array, args: Args
) -> tuple[tuple[float, float], Array | None]:
    """Return the range of all values, and the bounds on each interval if they vary."""
    given = (None, None) if control.bounds is None else control.bounds
    if not control._has_varying_bounds:
        return validate.interval(given, "bounds"), None
    name, times = f"The bounds of {argument}", midpoints(tlist)
    low, high = (
        np.full(len(times), end)
        if side is None or (isinstance(side, float) and side == end)
        else Signal(side, name, tlist).bind(args).real(times)
        for side, end in zip(given, (-np.inf, np.inf), strict=True)
    )
    if (crossed := low > high + 1e-14 * np.maximum(abs(low), abs(high))).any():
        n = crossed.argmax()
        raise ValueError(
            f"{name} must have low <= high, but are ({low[n]:g}, {high[n]:g}) at t = {times[n]:g}."
        )
    return (low.min(), high.max()), np.array([np.minimum(low, high), high])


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


_GUESS_ANGLE = 0.04  # How far the default guess can turn the state.


class Guess:
    """The guesses that the user gave, sampled. A field without one rests at its centre."""

    def __init__(
        self,
        own: Sequence[SignalLike | None],
        shared: SignalLike | Sequence[SignalLike | None] | None,
        centres: Args,
        limits: Limits,
        tlist: Array,
        args: Args,
    ) -> None:
        """`own` are the controls' guesses, and `shared` is that of the call."""
        given = [
            b if a is None else a
            for a, b in zip(own, _each(shared, len(own), len(tlist)), strict=True)
        ]
        self.centres = centres
        self._tlist = tlist
        self._missing = [signal is None for signal in given]
        self._weights: list[Array | None] = [None] * len(limits.controls)
        rows = np.zeros((len(given), len(tlist) - 1))
        for j, (signal, channel) in enumerate(zip(given, limits.controls, strict=False)):
            name = "guess" if len(given) == 1 else f"The guess of controls[{j}]"
            if signal is None:
                rows[j] = channel.shape * _at_rest(channel, centres.get(channel.name or ""), tlist)
            elif channel.basis is not None and _are_weights(signal, len(channel.basis), len(tlist)):
                self._weights[j] = weights = validate.real(validate.array(signal, name), name)
                rows[j] = channel.field(weights)
            else:
                rows[j] = Signal(signal, name, tlist).bind(args).real(midpoints(tlist), COMPLEX)
                rows[j] = channel.taper(rows[j])
        self._rows = limits.rows(rows, centres)

    @property
    def is_default(self) -> bool:
        return all(self._missing) and bool(self._missing)

    def resting(self, limits: Limits) -> Pulse:
        """Return the guess inside the limits, without the default's ramps."""
        return limits.project(self._rows, tuple(self._weights))

    def pulse(self, limits: Limits) -> Pulse:
        """Return the guess inside the limits, whose strengths are known."""
        rows = self._rows.copy()
        for j, (missing, channel) in enumerate(zip(self._missing, limits.controls, strict=False)):
            # All fields of a fixed fluence are equally near to 0.
            lost = (
                channel.fluence and not np.clip(channel.fit(rows[j], None), *channel.bounds).any()
            )
            if missing or lost:
                rows[j] = missing * rows[j] + channel.taper(ramp(j, channel, self._tlist))
        return limits.project(rows, tuple(self._weights))


def ramp(j: int, channel: ControlRow, tlist: Array) -> Array:
    """Return a weak ramp: it has every frequency, and differs between controls."""
    duration = tlist[-1] - tlist[0]
    values = 0.5 + ((midpoints(tlist) - tlist[0]) / duration) ** (j + 1)
    if channel.band is not None:
        values = channel.filter(values)
        values /= abs(values).max()
    sign = -1 if channel.bounds[1] <= 0 else 1
    return sign * _GUESS_ANGLE / (channel.strength * duration) * values * channel.shape


def _at_rest(channel: ControlRow, centre: object, tlist: Array) -> Array:
    """Return a field's value in args, or else the straight line between its fixed ends."""
    times, ends = midpoints(tlist), [end for end in channel.ends or () if end is not None]
    if isinstance(centre, numbers.Real):
        ends = [float(centre)]
    return np.interp(times, times[[0, -1]], (ends[0], ends[-1]) if ends else (0, 0))


def _are_weights(signal: Any, functions: int, points: int) -> bool:
    is_array = isinstance(signal, list | tuple | np.ndarray) and np.shape(signal) == (functions,)
    return is_array and functions not in (points, points - 1)


def _each(guess: Any, count: int, points: int) -> list[Any]:
    """Tell a list of signals from a signal that is a list."""
    if isinstance(guess, list | tuple | np.ndarray) and np.iterable(guess) and len(guess):
        nested = any(x is None or callable(x) or np.iterable(x) for x in guess[:count])
        if len(guess) == count and (nested or count not in (points, points - 1)):
            return list(guess)
        if nested:
            raise ValueError(
                f"guess must be one signal, or one for each of the {count} controls, but "
                f"has {len(guess)} rows."
            )
    return [guess] * count
