"""A stand-in for an optimised name, which shows whether a function uses that name."""

from collections.abc import Callable, Collection
from typing import Any, NoReturn

import numpy as np

from .._base import Args, Array


class Unknown:
    """Stands in `args` for a name that is optimised, and raises when it is used.

    It also notes that, since the function may catch the exception.
    """

    def __init__(self, name: str) -> None:
        self.name, self.was_used = name, False

    @property
    def _content(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<{self.name!r}, which is optimised>"

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        self.was_used = True
        raise ValueError(
            f"the name {self.name!r} is optimised, so it reaches H, c_ops, targets and e_ops, but "
            "no guess, bound, shape, window or taper. Give that a value under another name"
        )


_OPERATORS = "add sub mul truediv floordiv mod pow matmul"
_OTHERS = "neg pos abs lt le gt ge eq ne bool float complex int index len iter getitem round array"
for _method in [
    *_OTHERS.split(),
    "array_ufunc",
    *(r + op for op in _OPERATORS.split() for r in ("", "r")),
]:
    setattr(Unknown, f"__{_method}__", Unknown.refuse)


def used(
    function: Callable[..., Any], times: Array, args: Args, names: Collection[str]
) -> set[str]:
    """Return the names that ``function(t, **args)`` touches at any of the times."""

    def fails(values: Args) -> bool:
        try:
            returned = any(isinstance(function(t, **values), Unknown) for t in times.tolist())
        except Exception:  # To take a name for used is never wrong, only slower.
            return True
        return returned or any(isinstance(x, Unknown) and x.was_used for x in values.values())

    known = {name: args[name] for name in names}
    with np.errstate(all="ignore"):
        if not names or not fails({name: Unknown(name) for name in names}):
            return set()
        return {name for name in names if fails({**known, name: Unknown(name)})} or set(names)
