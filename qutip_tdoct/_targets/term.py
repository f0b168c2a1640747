"""One weighted part of a sum of targets."""

from dataclasses import dataclass

from .._utils import Array
from .kind import Kind
from .window import Window


@dataclass(frozen=True)
class Term:
    """A kind of target on given times, with what `Target` adds to it."""

    kind: Kind
    name: str  # The argument that it came from.
    label: str
    weight: float
    final: bool
    when: Window | None

    @property
    def window(self) -> Array | None:
        return None if self.when is None else self.when.weights

    def weighted(self, values: Array) -> Array:
        values = values if self.weight == 1 else self.weight * values
        return values if self.when is None else values * self.when.weights
