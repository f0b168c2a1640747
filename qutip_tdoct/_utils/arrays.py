"""Type aliases for the public arguments, and helpers that lay out arrays for the compiled code.

The compiled code reads vectors in SIMD packs of `LANES` complex numbers, so they are padded with
zeros to whole packs and start on a cache line. It reads time-dependent coefficients from tables
with a row for each time, in which a single row stands for all times.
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
#: One entry of e_ops: an operator, or a function of the time and the state.
EOp: TypeAlias = Qobj | QobjEvo | Callable[[float, Qobj], Any]
#: One such entry, or a list or a dict of them.
EOpsLike: TypeAlias = EOp | Sequence[EOp] | dict[Any, EOp]
#: ``(low, high)``, in which None leaves a side open.
Range: TypeAlias = tuple[float | None, float | None]
#: A range of angular frequencies, or a list of them.
BandLike: TypeAlias = Range | Sequence[Range]
OptionsLike: TypeAlias = Mapping[str, Any]
PathLike: TypeAlias = str | bytes | os.PathLike[str]


Array = NDArray[Any]

#: The number of complex numbers that the compiled code handles at once, called a pack. A pack takes
#: 64 bytes, which is one cache line.
LANES = 4


def padded(size: int) -> int:
    """Return `size` rounded up to a multiple of `LANES`."""
    return -(-size // LANES) * LANES


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike = complex) -> Array:
    """Return an array of zeros whose memory starts on a cache line of 64 bytes."""
    size = (
        math.prod(map(int, shape if isinstance(shape, tuple) else [shape]))
        * np.dtype(dtype).itemsize
    )
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def pad(values: Array, dtype: DTypeLike = complex) -> Array:
    """Return an `aligned` copy of `values`, with the last axis filled with zeros to whole packs."""
    out = aligned((*values.shape[:-1], padded(values.shape[-1])), dtype)
    out[..., : values.shape[-1]] = values
    return out


def squeeze_rows(table: Array) -> Array:
    """Return a C-contiguous copy of `table`, reduced to a single row if all its rows are equal."""
    return np.array(table[:1] if (table == table[:1]).all() else table, order="C")


def side_by_side(*tables: Array) -> Array:
    """Join tables of shape (times or 1, columns) into one with all their columns.

    A table with a single row is constant in time, and is repeated if another has more rows.
    """
    rows = max(map(len, tables))
    return np.concatenate([t if len(t) == rows else t.repeat(rows, 0) for t in tables], axis=1)


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return the slice of each part, when parts of these `sizes` are laid end to end.

    For example, the sizes 2 and 3 give ``[slice(0, 2), slice(2, 5)]``.
    """
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def picked(places: list[slice], chosen: Iterable[int]) -> Array | slice:
    """Return an index that selects ``places[k]`` for each k in `chosen`, one after the other.

    It is a single slice if those places adjoin, so that indexing copies nothing, and otherwise an
    array of integers.
    """
    own = [places[k] for k in chosen]
    if all(a.stop == b.start for a, b in pairwise(own)):
        return slice(own[0].start, own[-1].stop)
    return np.concatenate([np.arange(one.start, one.stop) for one in own])
