"""What the public arguments take."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike
from qutip import Coefficient, Qobj, QobjEvo

#: Values for the names in functions and strings.
Args: TypeAlias = dict[str, Any]
#: A number, an array over the points or the intervals of tlist, a string, or a function of t.
SignalLike: TypeAlias = ArrayLike | str | Coefficient | Callable[..., complex]
#: A ket or an operator in any form that ``sesolve`` takes for H.
QobjEvoLike: TypeAlias = Qobj | QobjEvo | Sequence[Any] | Callable[..., Qobj]
#: A ket, a density matrix, or a list of kets.
StateLike: TypeAlias = Qobj | Sequence[Qobj]
#: An operator or a function of the time and the state; or a list or a dict of them.
EOp: TypeAlias = Qobj | QobjEvo | Callable[[float, Qobj], Any]
EOpsLike: TypeAlias = EOp | Sequence[EOp] | dict[Any, EOp]
#: ``(low, high)``, in which None leaves a side open.
Range: TypeAlias = tuple[float | None, float | None]
BandLike: TypeAlias = Range | Sequence[Range]
OptionsLike: TypeAlias = Mapping[str, Any]
PathLike: TypeAlias = str | bytes | os.PathLike[str]
