"""What the public arguments take.

Array types and the memory layout that the compiled code expects.
"""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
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


Array = NDArray[Any]

#: Complex numbers in one SIMD pack, which is also one cache line.
LANES = 4


def padded(size: int) -> int:
    """Round a length up to whole packs."""
    return -(-size // LANES) * LANES


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike = complex) -> Array:
    """Return zeros that start on a cache line."""
    size = (
        math.prod(map(int, shape if isinstance(shape, tuple) else [shape]))
        * np.dtype(dtype).itemsize
    )
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def pad(values: Array, dtype: DTypeLike = complex) -> Array:
    """Return an aligned copy whose last axis is zero-filled to whole packs."""
    out = aligned((*values.shape[:-1], padded(values.shape[-1])), dtype)
    out[..., : values.shape[-1]] = values
    return out


def squeeze_rows(table: Array) -> Array:
    """Return a contiguous copy, with a single row if all rows are equal."""
    return np.array(table[:1] if (table == table[:1]).all() else table, order="C")


def side_by_side(*tables: Array) -> Array:
    """Join tables of coefficients, some of which have a single, constant row."""
    rows = max(map(len, tables))
    return np.concatenate([t if len(t) == rows else t.repeat(rows, 0) for t in tables], axis=1)


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return where parts of these sizes lie, end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def picked(places: list[slice], chosen: Iterable[int]) -> Array | slice:
    """Return the entries of some `places`; as a slice if they follow each other."""
    own = [places[k] for k in chosen]
    if all(a.stop == b.start for a, b in pairwise(own)):
        return slice(own[0].start, own[-1].stop)
    return np.concatenate([np.arange(one.start, one.stop) for one in own])
