"""A potential that depends on time, or on names in `args`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .._base import checks
from .._base.arrays import Array
from .data import GridData
from .place import Place

if TYPE_CHECKING:
    from .grid import Grid


def further_arguments(f: Callable[..., ArrayLike], coordinates: int) -> dict[str, bool]:
    """Return the names that `f` takes after the coordinates, and whether it needs each."""
    return {
        p.name: p.default is p.empty
        for k, p in enumerate(checks.parameters(f))
        if p.kind is p.KEYWORD_ONLY or (p.kind is p.POSITIONAL_OR_KEYWORD and k >= coordinates)
    }


class MovingPotential:
    """The function inside the QobjEvo that `Grid.potential` returns."""

    def __init__(self, grid: Grid, f: Callable[..., ArrayLike]) -> None:
        self.grid, self._f, self._on_trial = grid, f, False
        self._names = further_arguments(f, len(grid.shape))

    def evo(self) -> QobjEvo:
        # QobjEvo tries a function out at t = 0, and remembers the last value that it got.
        self._on_trial = True
        out = QobjEvo(self, compress=False)
        out(float("nan"))
        self._on_trial = False
        return out

    def profile(self, t: Any, **args: Any) -> Callable[..., ArrayLike]:
        """Return the function of the coordinates alone."""
        given = {name: value for name, value in {**args, "t": t}.items() if name in self._names}
        if missing := self._missing(args):
            raise TypeError(
                f"The potential takes {len(self.grid.shape)} coordinate(s) and then the argument "
                f"{missing[0]!r}, which is neither t nor in args, nor a Control or a Parameter"
            )
        return partial(self._f, **given)

    def __call__(self, t: float, **args: Any) -> Qobj:
        if self._on_trial or (self._missing(args) and asked_by_tensor()):
            return self.grid.potential(0)
        return self.grid._operator(0, self.grid._sample(self.profile(t, **args), "potential"))

    def _missing(self, args: dict[str, Any]) -> list[str]:
        return [name for name, needed in self._names.items() if needed and name not in {*args, "t"}]


def asked_by_tensor() -> bool:
    """``qutip.tensor`` evaluates its factors just to learn their dims."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("qutip_tdoct."):
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__") == "qutip.core.tensor"


def fixed_factor(element: Any, grid: Grid) -> tuple[Place, Array] | None:
    """Return the diagonal by which QuTiP's arithmetic multiplies a potential, if that is all.

    `element` is that of a QobjEvo, made from a function that returns the potential.
    """
    images, test = [], np.linspace(1, 2 + 1j, np.prod(grid.shape))
    for op in (grid.potential(1), grid.potential(test)):
        for transform in getattr(element, "_transform", []):
            op = transform(op)
        if not (isinstance(op.data, GridData) and op.data.is_diagonal and op.data.place):
            return None
        images.append(element.coeff(0) * op.data.potential)
    same = np.allclose(images[1], images[0] * op.data.place.spread(test), rtol=1e-12, atol=0)
    return (op.data.place, images[0] if images[0].imag.any() else images[0].real) if same else None
