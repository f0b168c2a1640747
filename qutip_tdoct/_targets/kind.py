"""What a kind of target is given, and what it provides."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from qutip import qeye, tensor

from .._base import checks
from .._base.aliases import Args, QobjEvoLike
from .._base.arrays import Array
from .._core.model import Probe
from .._grid import qobjs
from .._grid.place import Place
from .._sampling import observables, properties
from .._sampling.observables import Observable
from .._sampling.states import Layout
from .._sampling.varying import Sampled, Varying


class Kind(Protocol):
    """One term of J1, on given times. It is made from a `Setting`, and checks itself then.

    `readings` has a row for each time and a column for each that the probes
    fill. `weights` are those of the time average, times the term's weight and
    window. A final target gets only the last row of both.
    """

    probes: list[Probe]  # What it reads, into the columns from 0.
    scale: float  # About the largest that its integrand can be.
    span: tuple[float, float]  # The integrand cannot leave this range.
    sought: Sampled | None  # The ket or operator whose expectation value is the integrand.

    def value(self, readings: Array, weights: Array) -> float:
        """Return its part of J1."""

    def derivative(self, readings: Array, weights: Array) -> Array:
        """Return the probes' factors for that value; see `Observable.factors`."""

    def show(self, readings: Array) -> dict[str, Array]:
        """Return its "curve" over all times, and any further arrays for the result."""

    def size(self, readings: Array) -> float:
        """Return the size of the integrand beside which an error is large or small."""


@dataclass(frozen=True)
class Setting:
    """The problem around one term."""

    name: str
    layout: Layout
    tlist: Array
    times: Array  # Those to sample on: tlist, or finer ones.
    args: Args
    final: bool
    exponent: int  # Above 1, the "curve" must be the integrand, and not negative.
    has_window: bool
    place: Place | None  # That of the system's grid.
    is_bare: bool  # Whether it was given without a `Target` around it.
    sources: dict[int, Varying] = field(default_factory=dict)  # All that it has read.

    @property
    def checking(self) -> bool:
        """Whether these are the problem's own times, on which the checks are due."""
        return self.times is self.tlist

    @property
    def sampled_times(self) -> Array:
        """A final target is the same at all times, so that plots can show its course."""
        return self.times[-1:] if self.final else self.times

    def source(self, value: QobjEvoLike) -> Varying:
        """Read a ket or an operator once, so that later changes to it do not count."""
        if id(value) not in self.sources:
            source, place = Varying(value, self.name, self.tlist, self.args), self.place
            if (
                place
                and place.levels > 1
                and source.has_bumps
                and source.place == Place(place.grid)
            ):
                # A moving density that names no internal level counts on all of them.
                before, after = (
                    [qeye(n) for n in own]
                    for own in place.internal_dims(self.layout.space.as_list())
                )
                source = Varying(tensor(*before, value, *after), self.name, self.tlist, self.args)
            self.sources[id(value)] = source
        return self.sources[id(value)]

    def sample(self, value: QobjEvoLike) -> Sampled:
        source = self.source(value)
        sampled = source.sample(self.sampled_times, bumps=not self.final)
        if self.checking and not self.final:
            properties.resolved(source, self.name, self.tlist)
        return sampled

    def observable(self, value: QobjEvoLike, remedy: str = "") -> Observable:
        """Read a normalised ket, for its population, or a Hermitian operator."""
        zero = self.source(value).zero
        if not (zero.isket or zero.isoper):
            raise TypeError(
                f"{self.name} must be a ket or an operator, but is {checks.describe(zero)}."
            )
        qobjs.dims(zero, self.name, self.layout.space, remedy)
        sampled = self.sample(value)
        if self.checking:
            check = properties.normalised if zero.isket else properties.hermitian
            check(sampled, self.name, self.sampled_times)
        return observables.expectation(sampled, self.layout)

    def refuse_exponent(self, fault: str) -> None:
        if self.exponent > 1 and not self.final:
            raise ValueError(
                f"exponent = {self.exponent} needs a positive semidefinite target, but "
                f"{self.name} {fault}. Use exponent=1, or shift the operator up."
            )


Maker = Callable[[Setting], Kind]
