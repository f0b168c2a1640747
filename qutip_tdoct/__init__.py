"""Optimal control for QuTiP: say what a quantum system should do, and get the pulse that does it.

Start with `optimize_td_target`, whose arguments resemble those of ``sesolve``. It returns a
`Result`, which you can print, plot and save. The other names help to state its arguments:

- What the state should do: a ket or an operator, or else `follow_gate`, `occupations`, `track` and
  other kinds of `Target`. A `Constraint` keeps such a quantity in a range.
- What the pulse may be: `Control`, `quadratures` and `Parameter`, with `shapes` and `bases`.
- Particles in a potential: `Grid`. For ready-made systems, see `models`.

To solve many problems, state each as a `Problem`. Then `optimize_each` finds a pulse for each,
`optimize_ensemble` one pulse for all, and `least_time` the shortest pulse.
"""

from . import bases, models, shapes
from ._api.least_time import least_time
from ._api.optimize_each import optimize_each
from ._api.optimize_ensemble import optimize_ensemble
from ._api.optimize_td_target import optimize_td_target
from ._api.problem import Problem
from ._api.propagate import propagate
from ._api.result import Result, load
from ._controls.control import Control, Parameter, quadratures
from ._grid.grid import Grid
from ._targets.constraint import Constraint
from ._targets.follow_gate import dressed, follow_gate
from ._targets.function_of import function_of
from ._targets.moving import moving_density, occupations
from ._targets.sensitivity import sensitivity
from ._targets.target import Target
from ._targets.waveform import emission, track
from ._utils import AccuracyWarning
from .family import __version__

__all__ = [
    "AccuracyWarning",
    "Constraint",
    "Control",
    "Grid",
    "Parameter",
    "Problem",
    "Result",
    "Target",
    "__version__",
    "bases",
    "dressed",
    "emission",
    "follow_gate",
    "function_of",
    "least_time",
    "load",
    "models",
    "moving_density",
    "occupations",
    "optimize_each",
    "optimize_ensemble",
    "optimize_td_target",
    "propagate",
    "quadratures",
    "sensitivity",
    "shapes",
    "track",
]
