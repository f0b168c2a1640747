"""The plain target: the population of a ket, or the expectation value of an operator."""

from .._sampling.sampled import Sampled, lowest_value
from .._utils import Array, QobjEvoLike
from .kind import Kind, Setting


class Expectation(Kind):
    """With a list of kets as psi0, the integrand is the mean over them."""

    def __init__(self, given: QobjEvoLike, setting: Setting) -> None:
        layout, zero = setting.layout, setting.source(given).zero
        like_gate = layout.listed and zero.shape == (len(layout.given),) * 2
        self._observable = setting.observable(given, "For a gate, use follow_gate(U)." * like_gate)
        self.probes, self.scale = self._observable.probes, self._observable.scale
        self.sought = sampled = self._observable.sampled
        self.form = self._observable.form, self._observable.width, self._observable.states
        self.span = self._observable.span
        if layout.deviation:
            setting.refuse_exponent("can be negative, since psi0 is traceless")
        if setting.checking and not zero.isket:
            _check_sign(sampled, self.scale, setting)

    def integrand(self, readings: Array) -> Array:
        return self._observable.mean(readings)

    def value(self, readings: Array, weights: Array) -> float:
        return self._observable.total(readings, weights)

    def derivative(self, readings: Array, weights: Array) -> Array:
        return self._observable.mean_factors(readings, weights)

    def show(self, readings: Array) -> dict[str, Array]:
        return {"curve": self._observable.mean(readings)}

    def size(self, readings: Array) -> float:
        return max(abs(self._observable.mean(readings)).max(), 1e-4 * self.scale)


def _check_sign(op: Sampled, scale: float, setting: Setting) -> None:
    if setting.exponent > 1 and not setting.final:
        lowest = lowest_value(op, setting.name)
        if lowest < -1e-10 * scale:
            setting.refuse_exponent(f"is indefinite, with the eigenvalue {lowest:.3g}")
