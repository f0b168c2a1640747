"""Reads the arguments ``controls``, ``alpha`` and ``guess`` on the time grid.

`Controls` samples each control's shape, bounds and basis at the midpoints of ``tlist``, and makes
the `Limits` of them. `Guess` samples the guesses, and makes the first field inside those limits.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy import sparse

from .._controls.control import (
    COMPLEX,
    Basis,
    Control,
    ControlsLike,
    Parameter,
    check_operator,
    vary_in_time,
)
from .._controls.control_row import ControlRow, Disc, further_limits
from .._controls.convex_set import clashing_limits
from .._controls.limits import Limits, Pulse, default_labels
from .._controls.playback import read_line
from .._sampling.states import Layout, strength
from .._utils import Args, Array, SignalLike, describe, qobjs, validate, warn
from .._utils.signals import Signal
from .._utils.validate import Undefined, midpoints, steps

_GUESS_ANGLE = 0.04  # About the angle in radians by which the default guess can turn the state.
_UNUSED = (
    "The call's {0} is not used: it applies only to fields with no {1} of their own, and there is "
    "none. Leave it out, or set it in the Control or the Parameter."
)


class Controls:
    """The argument ``controls``, checked and sorted into `fields` and `parameters`.

    `arguments` has what errors call each field, such as "controls[1]", and `labels` what results
    call it. `names` are the entries of ``args`` that are optimised: those of the named fields, and
    then those of the parameters.
    """

    def __init__(self, given: ControlsLike | None, needed: bool = True) -> None:
        if not (items := validate.listed(given)) and needed:
            raise ValueError(
                f"controls must have at least one Hermitian Qobj or Control, but is {given!r}."
            )
        place = "controls[{}]" if validate.is_listed(given) else "controls"
        fields = {place.format(j): x for j, x in enumerate(items) if not isinstance(x, Parameter)}
        self.arguments, self.fields = list(fields), [_as_control(x, at) for at, x in fields.items()]
        self.parameters = [item for item in items if isinstance(item, Parameter)]
        self.labels = _labels(self.fields)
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
        own = zip(self.fields, self.arguments, self._alphas(alpha), self.labels, strict=True)
        rows = [_row(*each, tlist, args) for each in own]
        for one in self.parameters:
            rows += _parameter_rows(one, tlist)
        limits = Limits(rows, steps(tlist), self._discs(rows))
        for group in limits.qp_groups:
            if clash := clashing_limits([rows[j] for j in group], limits.dt):
                shown = [limit.as_argument(self.fields[group[0]]) for limit in clash]
                raise Undefined(
                    f"The limits of {' and '.join(self.arguments[j] for j in group)} must allow "
                    f"some field, but none meets {' together with '.join(shown)} on this tlist, "
                    f"which lasts {limits.dt.sum():g}. Relax one of them."
                )
        return limits

    def warn_of_unused(self, alpha: Any, guess: Any, tlist: Array) -> None:
        """Warn if the call has an `alpha` or a `guess` that no field takes.

        An alpha that a field has anyway counts as taken, and so does one of 0 beside no fields.
        """
        alphas = zip(self.fields, self._alphas(alpha), strict=True)
        takes_alpha = [
            (0 if c.fluence else c.alpha) in (None, x) for c, x in alphas if x is not None
        ]
        if not any(takes_alpha) and (takes_alpha or np.any(alpha)):
            warn(_UNUSED.format("alpha", "alpha or fluence"), UserWarning)
        guesses = zip(self.fields, _each(guess, len(self.fields), len(tlist)), strict=True)
        takes_guess = [c.guess is None for c, x in guesses if x is not None]
        if guess is not None and not any(takes_guess) and (takes_guess or not self.fields):
            warn(_UNUSED.format("guess", "guess"), UserWarning)

    def with_strengths(self, limits: Limits, layout: Layout) -> Limits:
        """Check the operators' dims, and return the limits with the strength of each operator."""
        rows = list(limits.controls)
        for j, control in enumerate(self.fields):
            if isinstance(control.op, Qobj):
                qobjs.dims(control.op, self.arguments[j], layout.space)
                rows[j] = replace(rows[j], strength=strength(control.op, layout))
        return replace(limits, controls=rows)

    def _alphas(self, alpha: Any) -> list[Any]:
        """Return the call's `alpha` for each field."""
        alphas = list(alpha) if np.asarray(alpha, object).ndim else [alpha] * len(self.fields)
        if len(alphas) != len(self.fields):
            raise ValueError(
                f"alpha must be one number, or one for each of the {len(self.fields)} controls "
                f"that are fields, but has {len(alphas)}."
            )
        return alphas

    def _discs(self, limits: list[ControlRow]) -> tuple[Disc, ...]:
        """Return a disc for each pair of quadratures with a `max_amplitude`."""
        discs = []
        for amplitude in dict.fromkeys(c._amplitude for c in self.fields if c._amplitude):
            rows = [j for j, control in enumerate(self.fields) if control._amplitude is amplitude]
            a, b = limits[rows[0]], limits[rows[-1]]
            if len(rows) != 2 or set(a.differences_from(b)) & {"basis", "shape", "sample_time"}:
                raise ValueError(
                    "max_amplitude needs both controls from quadratures, once each and with one "
                    f"shape and basis, but there are {[self.arguments[j] for j in rows]}. For one "
                    "alone, use bounds."
                )
            discs.append(Disc(rows[0], rows[1], amplitude.most))
        return tuple(discs)


def _as_control(item: Any, argument: str) -> Control:
    """Return a `Control` as it is, and an operator or a name as one. Errors say `argument`."""
    if isinstance(item, Control):
        return item
    check_operator(item, argument)
    return Control(item)


def _labels(fields: list[Control]) -> list[str]:
    """Return each field's label: its own, or else its name, or else a default.

    Two fields with one label, as from `quadratures`, get " I" and " Q" after it. Quadratures with
    none are "I" and "Q", which are numbered from 0 if there are several.
    """
    given = [str(c.label or (c.op if isinstance(c.op, str) else "")) for c in fields]
    wanted = [own or getattr(c.op, "quadrature", "") for c, own in zip(fields, given, strict=True)]
    labels = []
    for j, label in enumerate(wanted):
        if given[j] and given.count(label) == 2:
            label += " Q" if label in given[:j] else " I"
        elif label and not given[j] and wanted.count(label) > 1:
            label += f" {wanted[:j].count(label)}"
        labels.append(label or default_labels(len(fields))[j])
    return labels


def _parameter_rows(one: Parameter, tlist: Array) -> list[ControlRow]:
    """Return a row for each number of a parameter. Its only basis function is the constant 1."""
    ones, alpha = np.ones(len(tlist) - 1), one.alpha / np.ptp(tlist)
    row = ControlRow(alpha, 1, ones, basis=Basis(ones[None]), label=one.name, name=one.name)
    pairs = zip(one.ranges(), np.ndindex(one.values().shape), strict=True)
    return [replace(row, bounds=bounds, index=index) for bounds, index in pairs]


def _row(
    control: Control, argument: str, alpha: Any, label: str, tlist: Array, args: Args
) -> ControlRow:
    """Return a control on `tlist`. `alpha` is that of the call, and errors say `argument`."""
    alpha = None if alpha is None else validate.number(alpha, "alpha", 0)
    if control.alpha is not None or control.fluence is not None:
        alpha = control.alpha or 0
    elif alpha is None:
        raise ValueError(
            f"alpha is missing for {argument}. Give the weight of the penalty on the field as "
            "alpha=..., in the call or in a Control; 0 means no penalty."
        )
    edges = None if control.sample_time is None else _edges(control.sample_time, argument, tlist)
    times = tlist if edges is None else tlist[edges]
    signal = partial(_signal, tlist=tlist, edges=times, args=args)
    envelope = signal(1 if control.shape is None else control.shape, f"The shape of {argument}")
    shape, (bounds, varying) = _shape(envelope, times), _bounds(control, argument, times, signal)
    basis = _basis(control.basis, f"The basis of {argument}", tlist, times, signal)
    is_held = control.sample_time is not None or control.response is not None
    is_smooth = basis is not None and basis.functions is not None and not is_held
    # The field that variables of 1 give.
    reach = shape > 0 if basis is None else shape * (np.ones(len(basis)) @ basis)
    limits_variables = varying is None and (basis is None or basis.is_average)
    if limits_variables and reach.min() < 1 - 1e-12 and not bounds[0] <= 0 <= bounds[1]:
        raise ValueError(
            f"The bounds of {argument} must include 0, because its shape or basis takes the field "
            f"towards 0 at some times, but they are {bounds}."
        )
    name = f"The response of {argument}"
    return ControlRow(
        alpha=float(alpha),
        strength=1.0,
        shape=shape,
        bounds=bounds,
        basis=basis,
        further=further_limits(control, varying, times, argument),
        beta=float(control.beta),
        label=label,
        name=control.op if isinstance(control.op, str) else None,
        edges=edges,
        line=None if control.response is None else read_line(control.response, name, tlist),
        smooth_shape=envelope.of_problem({}) if is_smooth else None,
    )


def _edges(sample_time: float, argument: str, tlist: Array) -> Array:
    """Return the indices of the points of `tlist` between which the samples are held."""
    duration, name = np.ptp(tlist), f"The sample_time of {argument}"
    if sample_time > duration * (1 + 1e-9):
        raise ValueError(
            f"{name} must be at most the run's duration {duration:g}, but is {sample_time:g}."
        )
    count = math.ceil(duration / sample_time - 1e-6)
    if count < len(tlist):
        wanted = tlist[0] + sample_time * np.arange(count + 1)
        edges = midpoints(tlist).searchsorted(wanted)
        if abs(tlist[edges] - wanted).max() <= 1e-6 * steps(tlist).min():
            return edges
    points = count * math.ceil((len(tlist) - 1) / count) + 1
    raise ValueError(
        f"{name} is {sample_time:g}, and the edges of its samples must be points of tlist, but "
        f"that has {len(tlist) - 1} intervals from {tlist[0]:g} to {tlist[-1]:g}. One that would "
        f"do is np.linspace({tlist[0]:.15g}, {tlist[0] + count * sample_time:.15g}, {points})."
    )


def _signal(value: Any, name: str, *, tlist: Array, edges: Array, args: Args) -> Signal:
    """Return a signal for samples with these `edges`. An array may have a value for each."""
    count = len(value) if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) else 0
    is_of_samples = count in (len(edges) - 1, len(edges)) and count < len(tlist) - 1
    return Signal(value, name, edges if is_of_samples else tlist).bind(args)


def _bounds(
    control: Control, argument: str, edges: Array, signal: Callable[..., Signal]
) -> tuple[tuple[float, float], Array | None]:
    """Return the range of all values, and if the bounds vary their values, (2, samples)."""
    given = (None, None) if control.bounds is None else control.bounds
    if not vary_in_time(given):
        return validate.interval(given, "bounds"), None
    name, times = f"The bounds of {argument}", midpoints(edges)
    low, high = (
        np.full(len(times), end)
        if side is None or (isinstance(side, float) and side == end)
        else signal(side, name).real(times)
        for side, end in zip(given, (-np.inf, np.inf), strict=True)
    )
    if (crossed := low > high + 1e-14 * np.maximum(abs(low), abs(high))).any():
        n = crossed.argmax()
        raise ValueError(
            f"{name} must have low <= high, but are ({low[n]:g}, {high[n]:g}) at t = {times[n]:g}."
        )
    return (low.min(), high.max()), np.array([np.minimum(low, high), high])


def _shape(shape: Signal, edges: Array) -> Array:
    """Return the envelope at the midpoints of the samples."""
    times, name = midpoints(edges), shape.name
    values = shape.real(times)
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
    given: Any, name: str, tlist: Array, edges: Array, signal: Callable[..., Signal]
) -> Basis | None:
    """Return a `Basis`, a dense or sparse matrix or a list of signals as that of the samples."""
    if given is None:
        return None
    if sparse.issparse(given):
        given = Basis(sparse.csr_array(given, dtype=float, copy=True))
    if isinstance(given, Basis) and given.shape[1] == len(tlist) - 1 > len(edges) - 1:
        # It is on the intervals, and is needed at the midpoints of the longer samples.
        given = given.on(edges) if given.functions and not given.line else np.asarray(given)
    if isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 2:
        signals = [signal(f, f"{name}, function {k},").of_problem({}) for k, f in enumerate(given)]
        rows = np.reshape([one.real(midpoints(edges)) for one in signals], (-1, len(edges) - 1))
        varying = [one for one in signals if not one.is_constant]
        is_smooth = varying and not any(one.is_array for one in varying)
        given = Basis(rows, partial(_at_phases, signals, tlist[[0, -1]]) if is_smooth else None)
    if not isinstance(given, Basis):
        raise TypeError(
            f"{name} must be an array (functions, intervals) or a list of signals, but is "
            f"{describe(given)}."
        )
    if given.shape[1] != len(edges) - 1 or not given.rows.count_nonzero():
        raise ValueError(
            f"{name} must have functions that are not all 0, on the {len(tlist) - 1} intervals of "
            f"tlist, but has shape {given.shape}. Build it with the same tlist."
        )
    return given


def _at_phases(signals: list[Signal], ends: Array, phase: Array) -> Array:
    """Return the signals at phases (t - t0) / T between the `ends`, as (signals, phases)."""
    return np.array([one.real(ends[0] + phase * np.ptp(ends)) for one in signals])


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
        pairs = zip(own, _each(shared, len(own), len(tlist)), strict=True)
        given = [of_call if signal is None else signal for signal, of_call in pairs]
        self.centres, self._tlist = centres, tlist
        self._missing = [signal is None for signal in given]
        self._weights: list[Array | None] = [None] * len(limits.controls)
        rows = np.zeros((len(given), len(tlist) - 1))
        for j, (signal, control) in enumerate(zip(given, limits.controls, strict=False)):
            name = "guess" if len(given) == 1 else f"The guess of controls[{j}]"
            edges = control.times(tlist)
            if signal is None:
                samples = control.shape * _at_rest(control, centres.get(control.name or ""), edges)
            elif control.basis is not None and _are_weights(signal, len(control.basis), len(tlist)):
                self._weights[j] = weights = validate.real(validate.array(signal, name), name)
                samples = control.field(weights)
            else:
                own_signal = _signal(signal, name, tlist=tlist, edges=edges, args=args)
                samples = control.taper(own_signal.real(midpoints(edges), COMPLEX))
            rows[j] = control.held(samples)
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
            samples, edges = control.samples(rows[j]), control.times(self._tlist)
            if missing or (control.fluence and not control.nearest(samples, None, limits.dt).any()):
                rows[j] = control.held(missing * samples + control.taper(_ramp(j, control, edges)))
        return limits.project(rows, tuple(self._weights))


def _ramp(j: int, control: ControlRow, tlist: Array) -> Array:
    """Return the weak default guess of field j, proportional to ``0.5 + (t / T)**(j + 1)``.

    It has every frequency, and differs between the controls, so that it breaks their symmetries.
    """
    values = 0.5 + ((midpoints(tlist) - tlist[0]) / np.ptp(tlist)) ** (j + 1)
    if control.band is not None:
        values = control.filter(values)
        values /= abs(values).max()
    sign = -1 if control.bounds[1] <= 0 else 1
    return sign * _GUESS_ANGLE / (control.strength * np.ptp(tlist)) * values * control.shape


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
