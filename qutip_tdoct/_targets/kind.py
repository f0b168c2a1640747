"""What a kind of target is given, and what it provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from qutip import Qobj, qeye, tensor

from .._grid.mesh import Embedding
from .._propagation.model import Model
from .._propagation.probe import Probe
from .._sampling import observables
from .._sampling.named_observables import read_following, sample_following, signal_probe
from .._sampling.observables import Observable
from .._sampling.sampled import Sampled, hermitian, normalised
from .._sampling.states import Layout
from .._sampling.varying import Varying, read_varying
from .._utils import Args, Array, QobjEvoLike, describe, qobjs
from .._utils.kept import KeptFunction
from .._utils.signals import Signal


class Kind(ABC):
    """One term of J1, on given times. Its constructor takes a `Setting`, and refuses bad input.

    `readings` is what its probes have measured, with the shape (times, columns). `weights` has one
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
    form: Hashable | None = None
    functions: Sequence[KeptFunction] = ()  # The user's, if it calls any during a run.

    def on(self, model: Model, operators: list[Qobj], guess: Array) -> "Kind":
        """Return it for a model with these linear controls, if it must know more than readings."""
        return self

    def integrand(self, readings: Array) -> Array:
        """Return it for each row of `readings`."""
        raise NotImplementedError

    def value(self, readings: Array, weights: Array) -> float:
        """Return its part of J1."""
        return (weights * self.integrand(readings)).sum()

    @abstractmethod
    def derivative(self, readings: Array, weights: Array) -> Array:
        """Return the derivative of `value` by each reading, from `Observable.factors`."""

    @abstractmethod
    def show(self, readings: Array) -> dict[str, Array]:
        """Return its "curve" over all times, and any further arrays for the result."""

    @abstractmethod
    def size(self, readings: Array) -> float:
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
    sources: list[tuple[object, Varying | Signal]] = field(default_factory=list)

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
        return self._once(value, lambda _: read_following(read, self.args, self.names, self.tlist))

    def sample(self, value: QobjEvoLike, check: Callable[..., None] | None = None) -> Sampled:
        """`check` gets it with its name and its times; also under the field of a result."""
        sampled = sample_following(
            self.source(value), self.sampled_times, self.names, not self.final
        )
        if not (check and self.checking):
            return sampled
        (bound := partial(check, name=self.name, times=self.sampled_times))(sampled)
        return replace(
            sampled, following=sampled.following and replace(sampled.following, check=bound)
        )

    def follow(self, signal: Signal) -> tuple[Array, Probe | None]:
        """Return the values of a real signal, and if it takes names, a probe that reads them."""
        bound = self._once(signal, lambda _: signal.bind({**self.args, **self.names}))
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

    def _once(self, value: Any, read: Callable[[Any], Any]) -> Any:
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


Maker = Callable[[Setting], Kind]
