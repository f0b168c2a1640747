from ._grid.grid import Grid
from ._inputs.paths import occupations, moving_density
from ._inputs.targets import *
from ._inputs.controls import Control
