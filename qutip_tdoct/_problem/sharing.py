"""Problems that exist side by side share what they have made of equal numbers.

The members of an ensemble or a scan usually differ in one operator, and have the same times,
controls, psi0 and targets. `read` and `discretise` treat each of those in a *step*: a function of
its arguments alone, which gives no warning, and whose result nobody changes. A `Problem` calls the
steps through its `Sharing`, which takes the result over from another Problem that had equal
arguments.

Only plain data count as equal: numbers, small arrays and Qobj, and this package's objects that hold
nothing else. So every Problem calls its user's functions for itself, but for strings that read
only numbers. A result is kept only by the Problems that use it, and goes with the last of them.
"""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Any, TypeVar

import numpy as np
from qutip import Qobj
from qutip.core import data as layer

from .._utils.functions import UserFunction, collecting
from .._utils.matrices import SMALL
from .._utils.qutip_private import Space, dims_of

T = TypeVar("T")

_LARGEST_BYTES = 2**16  # Of an array. Larger problems spend their time elsewhere.
_OURS = "qutip_tdoct."
_SCALARS = {type(None), bool, int, float, complex}
_COLLECTIONS = list, tuple, frozenset
_LAYERS = {layer.Dense, layer.CSR, layer.Dia}

# For each step and the content of its arguments, what it has returned.
_results: weakref.WeakValueDictionary[Hashable, "_Result"] = weakref.WeakValueDictionary()


@dataclass
class _Result:
    """What a step has returned. It lives as long as some `Sharing` holds it."""

    value: Any


class _NotPlain(Exception):
    """An argument holds more than plain data, so it cannot be compared by its content."""


class Sharing:
    """Calls the steps of reading one problem, and holds their results for other problems."""

    def __init__(self) -> None:
        self._held: list[_Result] = []
        self._shared: set[int] = set()  # The ids of those results, and of the items of tuples.

    def __call__(self, step: Callable[..., T], *arguments: Any) -> T:
        """Return ``step(*arguments)``, or what it has given another problem for equal ones."""
        try:
            key = step, self._content(arguments, {})
        except (_NotPlain, RecursionError):  # A list in args may hold itself.
            return step(*arguments)
        if (result := _results.get(key)) is None:
            with collecting(functions := list[UserFunction]()):
                result = _Result(step(*arguments))
            if functions:  # A string has become one, of which each problem needs its own.
                return result.value
            _results[key] = result
        self._held.append(result)
        items = result.value if type(result.value) is tuple else [result.value]
        self._shared.update(map(id, items))
        return result.value

    def _content(self, value: Any, seen: dict[int, int]) -> Any:
        """Return a key that is equal only for values that no step can tell apart.

        `seen` numbers the objects so far, since it may matter whether two are the same one.
        """
        kind = type(value)
        # A string may be an expression, but without parentheses it cannot call anything.
        if kind in _SCALARS or (kind is str and "(" not in value):
            return kind, value
        if value is self:  # A step may have steps of its own.
            return kind
        if id(value) in self._shared:  # Other problems have this very result of an earlier step.
            return id(value)
        if issubclass(kind, _COLLECTIONS) and 8 * len(value) <= _LARGEST_BYTES:
            return kind, *[self._content(one, seen) for one in value]
        if kind is dict:
            return kind, self._content([*value], seen), self._content([*value.values()], seen)
        if kind is np.ndarray or isinstance(value, np.number):
            if value.dtype.kind in "biufc" and value.nbytes <= _LARGEST_BYTES:
                return kind, value.dtype, value.shape, sha256(value.tobytes()).digest()
        elif kind is Qobj:
            if value.dtype in _LAYERS and max(value.shape) <= SMALL:
                return value.dtype, dims_of(value), self._content(value.data.to_array(), seen)
        elif kind is UserFunction:
            if value.identity:
                return kind, value.identity, value.name
        elif kind is partial:
            return kind, self._content((value.func, value.args, value.keywords), seen)
        elif (
            kind.__module__.startswith(_OURS)
            and kind.__base__ is object
            and hasattr(value, "__dict__")
        ):
            given = [
                (key, self._content(x, seen)) for key, x in vars(value).items() if x is not None
            ]
            return kind, seen.setdefault(id(value), len(seen)), *given
        elif isinstance(value, Space) or (
            isinstance(value, type) and value.__module__.startswith(_OURS)
        ):
            return value
        raise _NotPlain
