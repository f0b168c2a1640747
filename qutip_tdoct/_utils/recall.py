"""Work that the problems of an ensemble or a scan have in common is done for the first alone.

It is recognised by the content of its inputs, and only if they are small, plain data.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from functools import lru_cache, partial
from types import CodeType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from qutip import Qobj
from qutip.core import data as layer

from .matrices import SMALL
from .qutip_private import dims_of

T = TypeVar("T")

_LARGEST_BYTES, _MOST_RESULTS = 2**16, 64
_ATOMS = {type(None), bool, int, float, complex, str, bytes, frozenset, CodeType}

_is_on = ContextVar("recalls", default=False)


@contextlib.contextmanager
def recalling() -> Iterator[None]:
    token = _is_on.set(True)
    try:
        yield
    finally:
        _is_on.reset(token)


def recall(make: Callable[[], T], *inputs: object) -> T:
    """Return ``make()``, or what it gave for the same `inputs`. Nobody may change that."""
    if (key := key_of(*inputs)) is None:
        return make()
    if not (place := _place(make.__code__, key)):
        place.append(make())
    return place[0]


class Key(NamedTuple):
    """The content of some inputs at one moment. It may stand for them later."""

    content: Hashable


def key_of(*inputs: object) -> Key | None:
    try:
        return Key(_key(inputs)) if _is_on.get() else None
    except _NotPlain:
        return None


@lru_cache(_MOST_RESULTS)
def _place(code: object, key: Hashable) -> list[Any]:
    return []


class _NotPlain(Exception):
    pass


def _key(value: Any) -> Any:
    """An object of this package may say what its `_content` is, or None if it cannot."""
    kind = type(value)
    if kind is str and "random" in value:  # As in the guess "np.random.rand()".
        raise _NotPlain
    if kind in _ATOMS or kind is Key:
        return kind, value
    if kind in (list, tuple):
        return kind, *map(_key, value)
    if kind is np.ndarray or isinstance(value, np.number):
        if value.dtype.kind in "biufc" and value.nbytes <= _LARGEST_BYTES:
            return kind, value.dtype, value.shape, value.tobytes()
    elif kind is Qobj:
        if type(value.data) in (layer.Dense, layer.CSR, layer.Dia) and max(value.shape) <= SMALL:
            return dims_of(value), value.data.to_array().tobytes()
    elif kind is dict:
        return kind, _key(tuple(value.items()))
    elif kind is partial:
        return _key((value.func, value.args, value.keywords))
    elif isinstance(value, type) and value.__module__.startswith("qutip_tdoct."):
        return value
    elif kind.__module__.startswith("qutip_tdoct."):
        if isinstance(value, tuple):
            return kind, *map(_key, value)
        if hasattr(kind, "_content"):
            if (content := value._content) is not None:
                return kind, _key(content)
        elif dataclasses.is_dataclass(value):
            return kind, *(_key(getattr(value, one.name)) for one in dataclasses.fields(value))
    raise _NotPlain
