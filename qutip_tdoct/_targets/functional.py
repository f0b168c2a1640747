"""The interface of a kind of target, and the terms of J1 that are made from it.

A target never sees a state. A sweep fills a table of *measured values*, overlaps and expectation
values, of shape (times, columns). A `TargetFunctional` says what is to be measured, and turns its
columns into its part of J1 and into the derivatives of that part. It reads the user's input through
a `TermContext`. A `Term` adds the weight, the label and the `Window` that the user gave to
`Target`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj, qeye, tensor

from .._grid.mesh import Embedding
from .._numerics.phase_search import PhaseSearch
from .._propagation.system import Probe, System
from .._sampling import observables
from .._sampling.observables import Observable
from .._sampling.sampled import Sampled, hermitian, normalised
from .._sampling.states import Layout
from .._sampling.varying import Varying, read_path, read_varying, read_with_names
from .._utils import Args, Array, QobjEvoLike, Range, SignalLike, describe, qobjs, validate
from .._utils.functions import Values, compares_all
from .._utils.signals import Signal
from .._utils.validate import trapezoid_weights

# The quantities that are measured for each ket of psi0, and then averaged.
POPULATION, EXPECTATION = "population", "expectation value"


class TargetFunctional(ABC):
    """One kind of target on given times, usually ``sum_n weights[n] * integrand(t_n)``.

    A subclass's constructor takes the user's input and a `TermContext`, and refuses bad input. It
    also says how its result is to be shown and checked, so that no other code asks for its kind.

    In all methods `measured` is what its probes have measured, of shape (times, columns).
    `weights`, of shape (times,), are those of the time average, times the term's weight and window.
    For its value and derivative, a final target gets only the last row of both.

    Attributes
    ----------
    probes
        What the sweep is to measure. Their columns count from 0; `in_columns` joins the probes of
        several observables.
    scale
        The order of magnitude of the integrand under any field. Tolerances are relative to it.
    span
        A lower and an upper bound on the integrand, which may be infinite.
    signature
        If the integrand is the same function of a row of `measured` at all times, a key that is
        equal only for equal functions. An ensemble then passes many members' rows at once.
    is_of_whole_run
        Whether it is no average over time. It then has a `value` but no `integrand`.
    holds_operators
        Whether its operators are held at each interval's midpoint, as H is, and not sampled at
        the points.
    memory
        The bytes of work space that it may take, if it propagates by itself, and else 0. A run
        sets them to a share of ``max_memory``.
    ket_or_operator
        The ket whose population, or the operator whose expectation value, is the integrand, if
        there is one. Plots draw it, and checks look at it.
    phases
        The search for its best angles, if it has free ones, which an ensemble's members may share.
    tracked_axis
        The axis of the grid, if its "reference" is a position. Plots draw that on the density.
    summary
        What it has achieved, for the result's table and legends. It is a format string, in which
        ``value`` is its value without the weight, and ``last`` the end of its curve. If it is
        empty, the curve's mean, its end or its distance from the reference is given.
    quantity
        What the curve of `show` is, for the summary and the plots' axes.
    compared_with_guess
        The name of the array of `show` that its plot also draws under the guess.
    extras_need_curve
        Whether its `extras` only explain its curve. A constraint, whose curve is a sum, then leaves
        them out.
    """

    probes: list[Probe]
    scale: float
    span: tuple[float, float]
    signature: Hashable | None = None
    is_of_whole_run = holds_operators = False
    memory: float = 0
    ket_or_operator: Sampled | None = None
    phases: PhaseSearch | None = None
    tracked_axis: int | None = None
    summary = compared_with_guess = ""
    quantity = "value"
    extras_need_curve = True

    def on(self, system: System, operators: list[Qobj], guess: Array) -> "TargetFunctional":
        """Return the functional for this `system`. Only one that propagates by itself changes.

        `operators` are those of the linear controls, and `guess` is the guessed field, of shape
        (rows, intervals).
        """
        return self

    def integrand(self, measured: Array) -> Array:
        """Return the integrand at each time, of shape (times,)."""
        raise NotImplementedError

    def value(self, measured: Array, weights: Array) -> float:
        """Return its part of J1, ``weights @ integrand``."""
        return (weights * self.integrand(measured)).sum()

    @abstractmethod
    def derivative(self, measured: Array, weights: Array) -> Array:
        """Return the derivative of `value` by each measured value, in the shape of `measured`.

        It is ``dJ/d conj(z)`` for an overlap z, and ``dJ/dz`` for an expectation value.
        `Observable.derivatives` follows that convention.
        """

    def size(self, measured: Array) -> float:
        """Return the integrand's magnitude in this run, by which the checks judge an error."""
        return self.scale

    def show(self, measured: Array) -> dict[str, Array]:
        """Return the arrays for the term's result, by name.

        "curve" and, if there is one, the "reference" that the curve should follow have the shape
        (times,). All others become the result's `extras`.
        """
        return {"curve": self.integrand(measured)}

    def warnings(self, label: str, extras: dict[str, Array]) -> Iterable[tuple[str, str, float]]:
        """Return what speaks against the result with this `label` and these `extras` of `show`.

        Each entry is a warning, its topic and its size. Of an ensemble's warnings on one topic,
        only the largest is given.
        """
        return ()


@dataclass(frozen=True)
class TermContext:
    """What one term may know of its problem, and the methods that read the user's input for it.

    Attributes
    ----------
    name
        The term's name in messages, such as "target[1]".
    layout
        psi0, and how its states lie in the vector that is propagated.
    tlist, times
        The problem's own times, and those to sample on: `tlist` itself, or finer ones.
    args
        The problem's `args`.
    final
        Whether the term is part of `final_target`, or of a final constraint.
    exponent
        The power of the running targets. Above 1, the integrand must not be negative.
    window
        If the term has a window, the function that samples it on given times.
    embedding
        The system's grid, if it has one.
    names
        The optimised names, with values near their guesses.
    rows
        The number of rows of the field: one for each control, and each number of a parameter.
    sources
        Each of the user's objects that has been read, with what was made of it. The contexts of
        one term on different times share this list.
    """

    name: str
    layout: Layout
    tlist: Array
    times: Array
    args: Args
    final: bool
    exponent: int
    window: Callable[[Array], "Window"] | None
    embedding: Embedding | None
    names: Args
    rows: int
    sources: list[tuple[object, Any]] = field(default_factory=list)

    @property
    def validates(self) -> bool:
        """Whether the times are the problem's own, on which the user's input is to be validated."""
        return self.times is self.tlist

    def source(self, value: QobjEvoLike) -> Varying:
        """Return a user's ket or operator as a `Varying`, which can be sampled on any times.

        It is read only once, so that later changes to the user's object do not count.
        """
        read = partial(self._read, value)
        return self.read_once(
            value, lambda _: read_with_names(read, self.args, self.names, self.tlist)
        )

    def sample(self, value: QobjEvoLike, check: Callable[..., None] | None = None) -> Sampled:
        """Return a user's ket or operator on the `times`, or for a final target at the last alone.

        A final target is thus the same at all times, and plots can show how the state approaches
        it.

        ``check(sampled, name, times)`` validates it on the problem's own times. If it takes
        optimised names, it is validated again under the field that a run returns.
        """
        times = self.times[-1:] if self.final else self.times
        sampled = self.source(value).sample(times, self.names, gaussians=not self.final)
        if not (check and self.validates):
            return sampled
        check(sampled, self.name, times)
        named = sampled.named and partial(_checked, sampled.named, check, self.name, times)
        return replace(sampled, named=named)

    def observable(self, value: QobjEvoLike, remedy: str = "") -> Observable:
        """Return the population of a normalised ket, or the expectation value of an operator.

        The operator must be Hermitian. `remedy` is added to the error for wrong dims.
        """
        zero = self.source(value).zero
        if not (zero.isket or zero.isoper):
            raise TypeError(f"{self.name} must be a ket or an operator, but is {describe(zero)}.")
        qobjs.dims(zero, self.name, self.layout.space, remedy)
        check = normalised if zero.isket else hermitian
        return observables.expectation(self.sample(value, check), self.layout)

    def refuse_exponent(self, fault: str) -> None:
        """Raise ValueError if the term would be raised to a power. `fault` says why it must not."""
        if self.exponent > 1 and not self.final:
            raise ValueError(
                f"exponent = {self.exponent} needs a positive semidefinite target, but "
                f"{self.name} {fault}. Use exponent=1, or shift the operator up."
            )

    def read_once(self, value: Any, read: Callable[[Any], Any]) -> Any:
        """Return ``read(value)``, which is called only the first time that the term is sampled."""
        if not any(given is value for given, _ in self.sources):
            self.sources.append((value, read(value)))
        return next(source for given, source in self.sources if given is value)

    def _read(self, value: QobjEvoLike, args: Args) -> Varying:
        """Read a ket or an operator with these `args`, and put a moving density on all levels."""
        path, own = read_path(value, self.name, self.tlist, self.layout.states), self.embedding
        source = path or read_varying(value, self.name, self.tlist, args)
        if not (own and any(source.gaussians) and own != source.embedding == Embedding(own.mesh)):
            return source
        # A moving density that names no internal level counts on all of them.
        before, after = (map(qeye, dims) for dims in own.internal_dims(self.layout.space.as_list()))
        return read_varying(tensor(*before, value, *after), self.name, self.tlist, args)


def _checked(
    named: Callable[[Values], Sampled],
    check: Callable[..., None],
    name: str,
    times: Array,
    values: Values,
) -> Sampled:
    """Return ``named(values)``. Under the field that a run returns, `check` it too."""
    sampled = named(values)
    if compares_all():
        check(sampled, name, times)
    return sampled


@dataclass(frozen=True)
class Term:
    """A summand of J1 or of a constraint: a functional, with the weight and window of `Target`."""

    functional: TargetFunctional
    name: str  # The argument that it came from, such as "target[1]".
    label: str  # Its name in the result: the user's label, or else `name`.
    weight: float
    final: bool  # Whether it counts at the last time alone.
    window: "Window | None"


class Window:
    """When a term counts, on given times: between two edges, and with a weight that is a signal.

    Attributes
    ----------
    edges
        Its start and its stop, which need not be among the `times`.
    profile
        The product of its signals, of shape (times,).
    weights
        The factor on each trapezoid weight of the time average, of shape (times,).
    at_points
        Its value at each time, edges included, of shape (times,). Constraints use this.
    """

    def __init__(
        self,
        name: str,
        tlist: Array,
        signals: list[Signal],
        start: float,
        stop: float,
        times: Array,
    ) -> None:
        """Sample the window of `read_window`. It must not be negative, nor 0 throughout."""
        profile = math.prod((signal.real(times) for signal in signals), start=np.ones(len(times)))
        slack = 1e-9 * np.diff(tlist).min()
        self.at_points = profile * ((start - slack <= times) & (times <= stop + slack))
        if abs(stop - start) <= slack:  # A single time counts with the weight that it has in tlist.
            own = np.interp(times, tlist, trapezoid_weights(tlist)) / trapezoid_weights(times)
            profile, start, stop = self.at_points * own, times[0], times[-1]
            self.at_points = 1.0 * (profile > 0)
        self.edges, self.profile, self.times = (start, max(start, stop)), profile, times
        self.weights = profile * share_between(times, *self.edges)
        if self.weights.min() < -1e-12 or not self.weights.any():
            raise validate.Undefined(
                f"{name} must not be negative, and must include a time of tlist ({times[0]:g} to "
                f"{times[-1]:g}), but there it ranges from {self.weights.min():g} to "
                f"{self.weights.max():g}."
            )


def share_between(times: Array, start: float, stop: float) -> Array:
    """Return the fraction of each trapezoid weight that lies between two times, of shape (times,).

    With the weights multiplied by these, the trapezoid rule gives the exact integral from `start`
    to `stop` of the piecewise linear function through the points.
    """
    dt = np.diff(times)
    ends = np.clip((np.array([[start], [stop]]) - times[:-1]) / dt, 0, 1)  # Within each interval.
    a, b = np.where(abs(ends - ends.round()) < 1e-9, ends.round(), ends)
    right = dt * (b**2 - a**2) / 2
    left = dt * (b - a) - right
    return 2 * (np.append(left, 0) + np.append(0, right)) / (np.append(dt, 0) + np.append(0, dt))


def read_window(
    given: Sequence[Range | SignalLike], name: str, tlist: Array, args: Args
) -> Callable[[Array], Window]:
    """Read the nested windows of one term, and return a function that samples them on any times.

    The ranges ``(start, stop)`` among them are intersected, and the signals multiplied. `name` is
    what errors call the window.
    """
    signals, start, stop = [], tlist[0], tlist[-1]
    for one in given:
        if isinstance(one, tuple | list) and len(one) == 2:
            low, high = validate.interval(one, name)
            start, stop = max(start, low), min(stop, high)
        else:
            signals.append(Signal(one, name, tlist).of_problem(args))
    return partial(Window, name, tlist, signals, start, stop)
