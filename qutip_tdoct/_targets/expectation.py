"""The plain target: the population of a ket, or the expectation value of an operator."""

import numpy as np

from .._base import checks
from .._base.aliases import QobjEvoLike
from .._base.arrays import Array
from .._sampling import properties
from .._sampling.varying import Sampled
from .kind import Setting


class Expectation:
    """With a list of kets as psi0, the integrand is the mean over them."""

    def __init__(self, given: QobjEvoLike, setting: Setting) -> None:
        layout, zero = setting.layout, setting.source(given).zero
        like_gate = layout.listed and zero.shape == (len(layout.given),) * 2
        self._observable = setting.observable(given, "For a gate, use follow_gate(U)." * like_gate)
        self.probes, self.scale = self._observable.probes, self._observable.scale
        self.sought: Sampled | None = (sampled := self._observable.sampled)
        self.span = (0.0, 1.0) if zero.isket else properties.span(sampled)
        if setting.checking and not zero.isket:
            _check_sign(sampled, self.scale, setting)
            if setting.is_bare and len(layout.given) > 1:
                _warn_if_gate(sampled, setting)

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
        lowest = properties.lowest_value(op, setting.name)
        if lowest < -1e-10 * scale:
            setting.refuse_exponent(f"is indefinite, with the eigenvalue {lowest:.3g}")


def _warn_if_gate(op: Sampled, setting: Setting) -> None:
    """Warn if the observable maps the kets of psi0 onto each other, as X, H and CZ do."""
    layout, unit = setting.layout, np.eye(len(setting.layout.given))
    if not op.parts or op.table is not None:
        return
    images = [sum(c[-1] * (part @ ket).full() for part, c in op.terms) for ket in layout.given]
    U = layout.kets().conj() @ np.hstack(images)
    if abs(U @ U - unit).max() < 1e-6 < abs(U - unit).max():
        checks.warn(
            f"{setting.name} is read as an observable, so J1 is its mean expectation value over "
            f"the {len(unit)} kets of psi0 and not a gate fidelity. For the gate, use "
            "follow_gate(U). If the observable is meant, wrap it in Target(...).",
            UserWarning,
        )
