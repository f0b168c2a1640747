"""A problem on its time grid."""

from dataclasses import dataclass

from qutip import Qobj

from .._core.model import Model
from .._grid.grid import Grid
from .._sampling.states import Layout
from .._sampling.varying import Sampled
from .._targets.objective import Sum


@dataclass(frozen=True)
class Discrete:
    """The plain arrays, and what it takes to turn them into QuTiP objects. It always pickles."""

    model: Model
    objective: Sum  # That of the model.
    layout: Layout
    H: Sampled  # As it is held on each interval, with any absorber.
    c_ops: list[Sampled]
    controls: list[Qobj]
    grid: Grid | None  # That of H and the controls.
    shown_grid: Grid | None  # The same, or else that of a target.
    has_exact_steps: bool  # Whether finer steps would change nothing.
    finer: Model | None = None  # The same on finer steps, for the estimate of their error.
