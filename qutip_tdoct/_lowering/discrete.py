"""A problem on its time grid."""

from dataclasses import dataclass, replace

from qutip import Qobj

from .._base.arrays import Array
from .._core.drive import settle
from .._core.model import Model
from .._grid.place import Place
from .._sampling.states import Layout
from .._sampling.varying import Sampled
from .._targets.objective import Sum
from .drive import NamedDrive


@dataclass(frozen=True)
class Discrete:
    """The plain arrays, and what it takes to turn them into QuTiP objects. It always pickles."""

    model: Model
    objective: Sum  # That of the model.
    layout: Layout
    H: Sampled  # As it is held on each interval, with any absorber.
    c_ops: list[Sampled]
    controls: list[Qobj]  # The linear ones.
    places: frozenset[Place]  # The grids of H and the controls.
    shown: Place | None  # The one of them, or else that of a target.
    has_exact_steps: bool  # Whether finer steps would change nothing.
    finer: Model | None = None  # The same on finer steps, for the estimate of their error.

    def held(self, field: Array) -> tuple[Sampled, list[Sampled]]:
        """Return H without the linear controls, and the c_ops, with the names' terms in them."""
        H, c_ops = self.H, list(self.c_ops)
        if self.model.drive is None:
            return H, c_ops
        drive, inputs = settle(self.model.drive, field)
        assert isinstance(drive, NamedDrive)
        for k, group in enumerate(drive.groups):
            weights = drive.weights(k, inputs.memo[0][k]) + 0j
            if not group.in_c_ops:
                H = H.plus(group.operators, weights)
            elif group.operators:
                c_ops.append(Sampled(group.operators, weights, 0 * group.operators[0]))
        if inputs.potential is not None:
            H = replace(
                H, place=self.shown, table=inputs.potential + (0j if H.table is None else H.table)
            )
        return H, c_ops
