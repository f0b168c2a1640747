"""Reads the arguments ``controls``, ``alpha`` and ``guess`` on the time grid.

`Controls` samples each control's shape, bounds and basis at the midpoints of ``tlist``, and makes
the `Limits` of them. `Guess` samples the guesses, and makes the first field inside those limits.
"""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy import sparse

from .._controls.control import COMPLEX, Basis, Control, ControlsLike, Parameter, check_operator
from .._controls.control_row import ControlRow, Disc, further_limits
from .._controls.convex_set import clashing_limits
from .._controls.limits import Limits, Pulse, default_labels
from .._sampling.states import Layout, strength
from .._utils import Args, Array, SignalLike, describe, qobjs, validate
from .._utils.signals import Signal
from .._utils.validate import midpoints, steps

_GUESS_ANGLE = 0.04  # About the angle in radians by which the default guess can turn the state.


class Controls:
    """The argument ``controls``, checked and sorted into `fields` and `parameters`.

    `arguments` has what errors call each field, such as "controls[1]". `names` are the entries of
    ``args`` that are optimised: those of the named fields, and then those of the parameters.
    """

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
        """The operators of the fields that multiply one, in order. Named fields have none."""
        return [control.op for control in self.fields if isinstance(control.op, Qobj)]

    def centres(self, args: Args) -> Args:
        """Return the parameters' guesses, and the values in `args` at which named fields rest."""
        fields = {name: args[name] for name in self.names if name in args}
        return {**fields, **{one.name: one.values() for one in self.parameters}}

    def limits(self, alpha: ArrayLike | None, tlist: Array, args: Args) -> Limits:
        """Return the limits on `tlist`, or raise ValueError if they allow no field.

        `alpha` is that of the call. Every strength is still 1, since H has not been read yet.
        """
        given = np.asarray(alpha, object)
        alphas = list(given) if given.ndim else [alpha] * len(self.fields)
        if len(alphas) != len(self.fields):
            raise ValueError(
                f"alpha must be one number, or one for each of the {len(self.fields)} controls "
                f"that are fields, but has {len(alphas)}."
            )
        parts = zip(self.fields, self.arguments, alphas, self._labels(), strict=True)
        rows = [
            _row(control, argument, own, label, tlist, args)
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
        for group in limits.qp_groups:
            if clash := clashing_limits([rows[j] for j in group], limits.dt):
                shown = [limit.as_argument(self.fields[group[0]]) for limit in clash]
                raise ValueError(
                    f"The limits of {' and '.join(self.arguments[j] for j in group)} must allow "
                    f"some field, but none meets {' together with '.join(shown)} on this tlist, "
                    f"which lasts {limits.dt.sum():g}. Relax one of them."
                )
        return limits

    def with_strengths(self, limits: Limits, layout: Layout) -> Limits:
        """Check the operators' dims, and return the limits with the strength of each operator."""
        rows = list(limits.controls)
        for j, control in enumerate(self.fields):
            if isinstance(control.op, Qobj):
                qobjs.dims(control.op, self.arguments[j], layout.space)
                rows[j] = replace(rows[j], strength=strength(control.op, layout))
        return replace(limits, controls=rows)

    def _labels(self) -> list[str]:
        """Return each field's label: its own, or else its name, or else the default."""
        given = [str(c.label or (c.op if isinstance(c.op, str) else "")) for c in self.fields]
        labels = []
        for j, label in enumerate(given):
            if label and given.count(label) == 2:  # As from quadratures.
                label += " Q" if label in given[:j] else " I"
            labels.append(label or default_labels(len(given))[j])
        return labels

    def _discs(self, limits: list[ControlRow]) -> tuple[Disc, ...]:
        """Return a disc for each pair of quadratures with a `max_amplitude`."""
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


def _row(
    control: Control, argument: str, alpha: object, label: str, tlist: Array, args: Args
) -> ControlRow:
    """Return a control on `tlist`. `alpha` is that of the call, and errors say `argument`."""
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
    bounds, varying = _bounds(control, argument, tlist, args)
    basis = _basis(control.basis, f"The basis of {argument}", tlist, args)
    # The field that variables of 1 give.
    reach = shape > 0 if basis is None else shape * (np.ones(len(basis)) @ basis)
    limits_variables = varying is None and (basis is None or basis.is_average)
    if limits_variables and reach.min() < 1 - 1e-12 and not bounds[0] <= 0 <= bounds[1]:
        raise ValueError(
            f"The bounds of {argument} must include 0, because its shape or basis takes the field "
            f"towards 0 at some times, but they are {bounds}."
        )
    return ControlRow(
        alpha=validate.number(alpha, "alpha"),
        strength=1.0,
        shape=shape,
        bounds=bounds,
        basis=basis,
        further=further_limits(control, varying, tlist, argument),
        beta=float(control.beta),
        label=label,
        name=control.op if isinstance(control.op, str) else None,
    )


def _bounds(
    control: Control, argument: str, tlist: Array, args: Args
) -> tuple[tuple[float, float], Array | None]:
    """Return the range of all values, and if the bounds vary their samples, (2, intervals)."""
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
    """Return the envelope at the midpoints of `tlist`, or ones if there is none."""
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


def _basis(given: Any, name: str, tlist: Array, args: Args) -> Basis | None:
    """Return a `Basis`, a dense or sparse matrix or a list of signals as a `Basis` on `tlist`."""
    if given is None:
        return None
    if sparse.issparse(given):
        given = Basis(sparse.csr_array(given, dtype=float, copy=True))
    if not isinstance(given, Basis):
        if not (isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 2):
            raise TypeError(
                f"{name} must be an array (functions, intervals) or a list of signals, but is "
                f"{describe(given)}."
            )
        signals = [Signal(one, f"{name}, function {k},", tlist) for k, one in enumerate(given)]
        rows = [signal.bind(args).real(midpoints(tlist)) for signal in signals]
        given = Basis(np.reshape(rows, (-1, len(tlist) - 1)))
    if given.shape[1] != len(tlist) - 1 or not given.rows.count_nonzero():
        raise ValueError(
            f"{name} must have functions that are not all 0, on the {len(tlist) - 1} intervals of "
            f"tlist, but has shape {given.shape}. Build it with the same tlist."
        )
    return given


class Guess:
    """The user's guesses at the midpoints of `tlist`, and the default for fields that have none.

    The default is a weak ramp on top of the field's value at rest. The ramp's size depends on the
    control's strength, which is measured from H at that value. So there are two stages: `resting`
    has no ramps and serves to read H, and `pulse` is the optimiser's first field.
    """

    def __init__(
        self,
        own: Sequence[SignalLike | None],
        shared: SignalLike | Sequence[SignalLike | None] | None,
        centres: Args,
        limits: Limits,
        tlist: Array,
        args: Args,
    ) -> None:
        """`own` are the fields' guesses, `shared` is the call's, and `centres` are `Controls`'."""
        given = [
            b if a is None else a
            for a, b in zip(own, _each(shared, len(own), len(tlist)), strict=True)
        ]
        self.centres, self._tlist = centres, tlist
        self._missing = [signal is None for signal in given]
        self._weights: list[Array | None] = [None] * len(limits.controls)
        rows = np.zeros((len(given), len(tlist) - 1))
        for j, (signal, control) in enumerate(zip(given, limits.controls, strict=False)):
            name = "guess" if len(given) == 1 else f"The guess of controls[{j}]"
            if signal is None:
                rows[j] = control.shape * _at_rest(control, centres.get(control.name or ""), tlist)
            elif control.basis is not None and _are_weights(signal, len(control.basis), len(tlist)):
                self._weights[j] = weights = validate.real(validate.array(signal, name), name)
                rows[j] = control.field(weights)
            else:
                values = Signal(signal, name, tlist).bind(args).real(midpoints(tlist), COMPLEX)
                rows[j] = control.taper(values)
        self._rows = limits.rows(rows, centres)

    @property
    def is_default(self) -> bool:
        """Whether there are fields, and the user gave a guess for none of them."""
        return all(self._missing) and bool(self._missing)

    def resting(self, limits: Limits) -> Pulse:
        """Return the guess without the default's ramps, projected into the limits."""
        return limits.project(self._rows, tuple(self._weights))

    def pulse(self, limits: Limits) -> Pulse:
        """Return the guess with its ramps, projected into `limits` whose strengths are known."""
        rows = self._rows.copy()
        for j, (missing, control) in enumerate(zip(self._missing, limits.controls, strict=False)):
            # All fields of a fixed fluence are equally near to 0, so a ramp replaces such a guess.
            if missing or (control.fluence and not control.nearest(rows[j], None, limits.dt).any()):
                rows[j] = missing * rows[j] + control.taper(_ramp(j, control, self._tlist))
        return limits.project(rows, tuple(self._weights))


def _ramp(j: int, control: ControlRow, tlist: Array) -> Array:
    """Return the weak default guess of field j, proportional to ``0.5 + (t / T)**(j + 1)``.

    It has every frequency, and differs between the controls, so that it breaks their symmetries.
    """
    duration = tlist[-1] - tlist[0]
    values = 0.5 + ((midpoints(tlist) - tlist[0]) / duration) ** (j + 1)
    if control.band is not None:
        values = control.filter(values)
        values /= abs(values).max()
    sign = -1 if control.bounds[1] <= 0 else 1
    return sign * _GUESS_ANGLE / (control.strength * duration) * values * control.shape


def _at_rest(control: ControlRow, centre: object, tlist: Array) -> Array:
    """Return a field's value in args, or else the straight line between its fixed ends, or 0."""
    times, ends = midpoints(tlist), [x for x in control.value_of("ends") or () if x is not None]
    if isinstance(centre, numbers.Real):
        ends = [float(centre)]
    return np.interp(times, times[[0, -1]], (ends[0], ends[-1]) if ends else (0, 0))


def _are_weights(signal: Any, functions: int, points: int) -> bool:
    """Tell whether a guess has one number for each basis function, and cannot be a signal."""
    is_array = isinstance(signal, list | tuple | np.ndarray) and np.shape(signal) == (functions,)
    return is_array and functions not in (points, points - 1)


def _each(guess: Any, count: int, points: int) -> list[Any]:
    """Return the call's guess for each of `count` fields, on a tlist of so many `points`.

    A list may be one signal for each field, or the samples of one signal for all.
    """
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
