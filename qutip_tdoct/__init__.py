"""Optimal control of time-dependent targets, for QuTiP.

Start with `optimize_td_target`.
"""

from . import models, shapes
from ._grid.grid import Grid
from ._inputs.checks import AccuracyWarning
from ._inputs.controls import Control, quadratures
from ._inputs.paths import moving_density, occupations
from ._inputs.targets import Target, follow_gate, track
from ._output.result import Result, load
from ._parallel.each import optimize_each
from ._parallel.ensemble import optimize_ensemble
from ._problem import Problem, optimize_td_target
from .family import __version__

__all__ = [
    "AccuracyWarning",
    "Control",
    "Grid",
    "Problem",
    "Result",
    "Target",
    "__version__",
    "follow_gate",
    "load",
    "models",
    "moving_density",
    "occupations",
    "optimize_each",
    "optimize_ensemble",
    "optimize_td_target",
    "quadratures",
    "shapes",
    "track",
]
