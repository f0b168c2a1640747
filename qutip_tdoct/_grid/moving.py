"""A potential that depends on time, or on names in `args`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .._base import Array
from .._functions.binding import REQUIRED, further_arguments
from .._qobjs.qutip_private import Element, asked_by_tensor
from .data import GridData
from .embedding import Embedding
from .mesh import Mesh
from .operator import potential_operator


class MovingPotential:
    """The function inside the QobjEvo that `Grid.potential` returns."""

    def __init__(self, mesh: Mesh, f: Callable[..., ArrayLike]) -> None:
        self.mesh, self._f, self.on_trial = mesh, f, False
        self._names = further_arguments(f, len(mesh.shape))

    def profile(self, t: Any, **args: Any) -> Callable[..., ArrayLike]:
        """Return the function of the coordinates alone."""
        given = {name: value for name, value in {**args, "t": t}.items() if name in self._names}
        if missing := self._missing(args):
            raise TypeError(
                f"The potential takes {len(self.mesh.shape)} coordinate(s) and then the argument "
                f"{missing[0]!r}, which is neither t nor in args, nor a Control or a Parameter"
            )
        return partial(self._f, **given)

    def __call__(self, t: float, **args: Any) -> Qobj:
        idle = self.on_trial or (self._missing(args) and asked_by_tensor())
        return potential_operator(self.mesh, 0 if idle else self.profile(t, **args))

    def _missing(self, args: dict[str, Any]) -> list[str]:
        return [
            n for n, value in self._names.items() if value is REQUIRED and n not in {*args, "t"}
        ]


def as_evo(potential: Any) -> QobjEvo:
    """Wrap a function that gives 0 while its attribute `on_trial` is set.

    QobjEvo calls a function at t = 0 and with no args, where it need not be defined.
    It also remembers the last value that it got, so a call at NaN follows.
    """
    potential.on_trial = True
    out = QobjEvo(potential, compress=False)
    out(float("nan"))
    potential.on_trial = False
    return out


def fixed_factor(element: Element, mesh: Mesh) -> tuple[Embedding, Array] | None:
    """Return the diagonal by which QuTiP's arithmetic multiplies a potential, if that is all.

    The element's own coefficient comes on top.
    """
    test = np.linspace(1, 2 + 1j, np.prod(mesh.shape))
    one, other = (element.image(potential_operator(mesh, values)).data for values in (1, test))
    if not all(isinstance(d, GridData) and d.is_diagonal and d.embedding for d in (one, other)):
        return None
    factor = one.potential if one.potential.imag.any() else one.potential.real
    same = np.allclose(other.potential, factor * one.embedding.spread(test), rtol=1e-12, atol=0)
    return (one.embedding, factor) if same else None
