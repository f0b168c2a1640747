"""The Qobj of a grid operator, which prints without building its matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from qutip import Qobj

from .data import GridData


class GridOperator(Qobj):
    """An ordinary Qobj, but for its text. QuTiP prints through the full matrix."""

    def __str__(self) -> str:
        if not isinstance(self.data, GridData):
            return super().__str__()
        lines = [self._str_header(), f"T(k) + V(x) on {self.data.grid}"]
        for name, diagonal in (("T", self.data.kinetic), ("V", self.data.potential)):
            values = diagonal if diagonal.imag.any() else diagonal.real
            text = np.array2string(values, threshold=8, precision=5)
            lines.append(f"{name} = {text if diagonal.any() else 0}")
        return "\n".join(lines)

    def _repr_latex_(self) -> None:
        """Make notebooks show the plain text."""


def _keeping_class(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        out = method(*args, **kwargs)
        if isinstance(out, Qobj) and isinstance(out.data, GridData):
            return GridOperator(out, copy=False, dtype=GridData)
        return out

    return wrapper


for _name in (
    *("__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__matmul__", "__neg__", "__pow__"),
    *("copy", "dag", "conj", "trans"),
):
    setattr(GridOperator, _name, _keeping_class(getattr(Qobj, _name)))
