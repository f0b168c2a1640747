"""What a kind of target is given, and what it provides.

One weighted part of a sum of targets.

When a term counts: between two times, and with a weight that is a signal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from qutip import Qobj, qeye, tensor

from .._grid.mesh import Embedding
from .._propagation.system import Probe, System
from .._sampling import observables
from .._sampling.observables import Observable, signal_probe
from .._sampling.sampled import Sampled, hermitian, normalised
from .._sampling.states import Layout
from .._sampling.varying import Varying, read_varying, read_with_names
from .._utils import Args, Array, QobjEvoLike, Range, SignalLike, describe, qobjs, validate
from .._utils.signals import Signal
from .._utils.validate import trapezoid_weights


class TargetFunctional(ABC):
    """One term of J1, on given times. Its constructor takes a `Setting`, and refuses bad input.

    `measured` is what its probes have measured, with the shape (times, columns). `weights` has one
    number for each time: that of the time average, times the term's weight and window. A final
    target gets only the last row of both.
    """

    probes: list[Probe]  # Their columns count from 0. `in_columns` joins those of two observables.
    scale: float  # The integrand's order of magnitude under any field; tolerances follow it.
    span: tuple[float, float]  # Strict bounds on the integrand, which may be infinite.
    # The ket or operator whose expectation value is the integrand, if there is one.
    # Plots draw it, and checks look at it.
    sought: Sampled | None = None
    is_of_whole_run = False  # Whether it is no average over time, and so has no integrand.
    holds_operators = False  # Whether they are constant on each interval, as H is.
    # If the integrand is the same function of a row at all times: what tells that function from
    # others. An ensemble then passes the rows of many members at once.
    signature: Hashable | None = None

    def on(self, system: System, operators: list[Qobj], guess: Array) -> "TargetFunctional":
        """Return it for a model with these linear controls, if it must know more than readings."""
        return self

    def integrand(self, measured: Array) -> Array:
        """Return it for each row of `measured`."""
        raise NotImplementedError

    def value(self, measured: Array, weights: Array) -> float:
        """Return its part of J1."""
        return (weights * self.integrand(measured)).sum()

    @abstractmethod
    def derivative(self, measured: Array, weights: Array) -> Array:
        """Return the derivative of `value` by each reading, from `Observable.derivatives`."""

    @abstractmethod
    def show(self, measured: Array) -> dict[str, Array]:
        """Return its "curve" over all times, and any further arrays for the result."""

    @abstractmethod
    def size(self, measured: Array) -> float:
        """Return the integrand's size in this run, beside which a step error is large or small."""


@dataclass(frozen=True)
class Setting:
    """The problem around one term."""

    name: str
    layout: Layout
    tlist: Array
    times: Array  # Those to sample on: tlist, or finer ones.
    args: Args
    final: bool
    exponent: int  # Above 1, the integrand must not be negative.
    has_window: bool
    embedding: Embedding | None  # That of the system's grid.
    names: Args  # The optimised ones, with values near their guesses.
    rows: int  # Those of the field.
    # All that it has read, each beside what it was read from.
    sources: list[tuple[object, Any]] = field(default_factory=list)

    @property
    def checking(self) -> bool:
        """Whether these are the problem's own times, on which its input is to be validated."""
        return self.times is self.tlist

    @property
    def sampled_times(self) -> Array:
        """A final target is the same at all times, so that plots can show its course."""
        return self.times[-1:] if self.final else self.times

    def source(self, value: QobjEvoLike) -> Varying:
        """Read a ket or an operator once, so that later changes to it do not count."""
        read = partial(self._read, value)
        return self.once(value, lambda _: read_with_names(read, self.args, self.names, self.tlist))

    def sample(self, value: QobjEvoLike, check: Callable[..., None] | None = None) -> Sampled:
        """`check` gets it with its name and its times; also under the field of a result."""
        sampled = self.source(value).sample(
            self.sampled_times, self.names, gaussians=not self.final
        )
        if not (check and self.checking):
            return sampled
        (bound := partial(check, name=self.name, times=self.sampled_times))(sampled)
        return replace(sampled, named=sampled.named and replace(sampled.named, check=bound))

    def follow(self, signal: Signal) -> tuple[Array, Probe | None]:
        """Return the values of a real signal, and if it takes names, a probe that reads them."""
        bound = self.once(signal, lambda _: signal.of_problem({**self.args, **self.names}))
        return bound.real(self.times), signal_probe(bound, self.names, self.times)

    def observable(self, value: QobjEvoLike, remedy: str = "") -> Observable:
        """Read a normalised ket, for its population, or a Hermitian operator."""
        zero = self.source(value).zero
        if not (zero.isket or zero.isoper):
            raise TypeError(f"{self.name} must be a ket or an operator, but is {describe(zero)}.")
        qobjs.dims(zero, self.name, self.layout.space, remedy)
        check = normalised if zero.isket else hermitian
        return observables.expectation(self.sample(value, check), self.layout)

    def refuse_exponent(self, fault: str) -> None:
        if self.exponent > 1 and not self.final:
            raise ValueError(
                f"exponent = {self.exponent} needs a positive semidefinite target, but "
                f"{self.name} {fault}. Use exponent=1, or shift the operator up."
            )

    def once(self, value: Any, read: Callable[[Any], Any]) -> Any:
        """Return ``read(value)``, which is called only the first time that the term is sampled."""
        if not any(given is value for given, _ in self.sources):
            self.sources.append((value, read(value)))
        return next(source for given, source in self.sources if given is value)

    def _read(self, value: QobjEvoLike, args: Args) -> Varying:
        source, own = read_varying(value, self.name, self.tlist, args), self.embedding
        if not (own and any(source.gaussians) and own != source.embedding == Embedding(own.mesh)):
            return source
        # A moving density that names no internal level counts on all of them.
        before, after = (map(qeye, dims) for dims in own.internal_dims(self.layout.space.as_list()))
        return read_varying(tensor(*before, value, *after), self.name, self.tlist, args)


Maker = Callable[[Setting], TargetFunctional]


@dataclass(frozen=True)
class Term:
    """A kind of target on given times, with what `Target` adds to it."""

    functional: TargetFunctional
    name: str  # The argument that it came from.
    label: str
    weight: float
    final: bool
    when: "Window | None"

    @property
    def window(self) -> Array | None:
        return None if self.when is None else self.when.weights

    def weighted(self, values: Array) -> Array:
        values = values if self.weight == 1 else self.weight * values
        return values if self.when is None else values * self.when.weights


@dataclass(frozen=True)
class Window:
    """A term's window on given times."""

    edges: tuple[float, float]
    profile: Array  # The product of its signals, at each time.
    times: Array
    is_instant: bool

    @cached_property
    def weights(self) -> Array:
        """The factor by which it multiplies each weight of the time average."""
        return self.profile * share_between(self.times, *self.edges)

    @property
    def at_points(self) -> Array:
        """Its value at each time, with both edges included."""
        slack = 1e-9 * np.diff(self.times).min()
        inside = (self.edges[0] - slack <= self.times) & (self.times <= self.edges[1] + slack)
        return inside * (self.profile > 0 if self.is_instant else self.profile)


def share_between(times: Array, start: float, stop: float) -> Array:
    """Return the share of each trapezoid weight that lies between two times.

    With these shares the rule integrates the line through the points from `start` to `stop`.
    """
    dt = np.diff(times)
    ends = np.clip((np.array([[start], [stop]]) - times[:-1]) / dt, 0, 1)  # Within each interval.
    a, b = np.where(abs(ends - ends.round()) < 1e-9, ends.round(), ends)
    right = dt * (b**2 - a**2) / 2
    left = dt * (b - a) - right
    return 2 * (np.append(left, 0) + np.append(0, right)) / (np.append(dt, 0) + np.append(0, dt))


class WindowArgument:
    """All that `Target` was given as the window of one term."""

    def __init__(
        self, given: Sequence[Range | SignalLike], name: str, tlist: Array, args: Args
    ) -> None:
        self._name, self._tlist = f"The window of {name}", tlist
        self._signals, start, stop = [], tlist[0], tlist[-1]
        for one in given:
            if isinstance(one, tuple | list) and len(one) == 2:
                low, high = validate.interval(one, self._name)
                start, stop = max(start, low), min(stop, high)
            else:
                self._signals.append(Signal(one, self._name, tlist).of_problem(args))
        self._edges = start, stop

    def sample(self, times: Array) -> Window:
        profile, (start, stop), tlist = np.ones(len(times)), self._edges, self._tlist
        for signal in self._signals:
            profile *= signal.real(times)
        if is_instant := abs(stop - start) <= (slack := 1e-9 * np.diff(tlist).min()):
            # A single time counts with the weight that it has in tlist.
            own = np.interp(times, tlist, trapezoid_weights(tlist)) / trapezoid_weights(times)
            profile, start, stop = profile * own * (abs(times - start) <= slack), *times[[0, -1]]
        window = Window((start, max(start, stop)), profile, times, is_instant)
        if (weights := window.weights).min() < -1e-12 or not weights.any():
            raise validate.Undefined(
                f"{self._name} must not be negative, and must include a time of tlist "
                f"({times[0]:g} to {times[-1]:g}), but there it ranges from {weights.min():g} to "
                f"{weights.max():g}."
            )
        return window
