"""A gate, or a path of gates, on the kets of psi0."""

from functools import partial

import numpy as np
from qutip import Qobj

from .._base.aliases import QobjEvoLike
from .._base.arrays import Array
from .._sampling import observables, properties
from .._sampling.varying import Sampled
from .kind import Setting
from .target import Target, target_of


def follow_gate(U: QobjEvoLike | Array) -> Target:
    """Return a target with the integrand ``abs(trace(U(t).dag() V(t)))**2 / d**2``.

    ``V(t)`` is the evolution within the `d` orthonormal kets that are passed
    as `psi0`. The global phase does not matter. With `c_ops`, the integrand is
    the process fidelity, which is the same when the rates are 0.

    Parameters
    ----------
    U : Qobj, QobjEvo, list or function
        A unitary d x d matrix in the basis of those kets, or a path of them.

    Examples
    --------
    >>> kets = [qutip.basis(2, 0), qutip.basis(2, 1)]
    >>> result = tdoct.optimize_td_target(
    ...     qutip.sigmaz(), kets, np.linspace(0, 5, 51), None, qutip.sigmax(),
    ...     final_target=tdoct.follow_gate(qutip.sigmax()), alpha=0,
    ... )
    >>> round(result.J1, 6)
    1.0
    """
    return target_of(partial(Gate, Qobj(U) if isinstance(U, np.ndarray) else U))


class Gate:
    """The trace of ``U^† V`` is the overlap with the kets that U would give."""

    scale, span = 1.0, (0.0, 1.0)
    sought: Sampled | None = None

    def __init__(self, U: QobjEvoLike, setting: Setting) -> None:
        layout, shape = setting.layout, setting.source(U).zero.shape
        kets = layout.kets() if layout.listed else np.zeros((0, 0))
        if shape != (len(kets), len(kets)):
            found = f"has {len(kets)} kets" if layout.listed else "is not a list"
            raise ValueError(
                f"follow_gate needs a d x d unitary and a list of d kets as psi0, but the "
                f"gate of {setting.name} has shape {shape} and psi0 {found}."
            )
        gate = setting.sample(U)
        if setting.checking:
            properties.unitary(gate, setting.name, setting.sampled_times)
        images = [(part.full().T @ kets / len(kets), c) for part, c in gate.terms]
        self.probes = observables.overlap(images, images if layout.mixed else None)
        form = observables.LINEAR if layout.mixed else observables.SQUARED
        self._observable = observables.Observable(gate, self.probes, form, 1)

    def value(self, readings: Array, weights: Array) -> float:
        return self._observable.total(readings, weights)

    def derivative(self, readings: Array, weights: Array) -> Array:
        return self._observable.mean_factors(readings, weights)

    def show(self, readings: Array) -> dict[str, Array]:
        return {"curve": self._observable.mean(readings)}

    def size(self, readings: Array) -> float:
        return 1.0
