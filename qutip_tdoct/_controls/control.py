"""One real field and its limits."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
from qutip import Qobj

from .._base import checks
from .._base.aliases import BandLike, Range, SignalLike
from .._grid import qobjs

COMPLEX = "For a complex drive, use the two real controls from quadratures(op)."


@dataclass(frozen=True, eq=False)
class Control:
    """One real field ``eps(t)``, which multiplies `op`, and its limits.

    The returned field meets the limits exactly. A guess is projected inside
    them, and multiplied by the shape if it ignores that. Bounds with shape,
    band with shape, band with fluence, and band with both go together. Other
    combinations are refused.

    Parameters
    ----------
    op : Qobj
        A Hermitian operator.
    guess : signal, optional
    alpha : float, optional
        The weight of the penalty ``alpha * integral(eps**2)``.
    bounds : (low, high), optional
        They may be equal, and None leaves a side open.
    shape : signal, optional
        An envelope S(t) in [0, 1]. The penalty becomes
        ``alpha * integral(eps**2 / S)``, and the field is 0 where S is.
    band : (low, high) or a list of them, optional
        The angular frequencies that the field may have; `tlist` must be
        uniform. With a shape, the field is S(t) times such a signal.
    fluence : float, optional
        A fixed ``integral(eps**2)``, in place of the penalty.

    Examples
    --------
    >>> control = tdoct.Control(
    ...     qutip.sigmax(), alpha=0.1, bounds=(-1, 1), shape=tdoct.shapes.sin2(0, 10)
    ... )
    """

    op: Qobj
    _: KW_ONLY
    guess: SignalLike | None = None
    alpha: float | None = None
    bounds: Range | None = None
    shape: SignalLike | None = None
    band: BandLike | None = None
    fluence: float | None = None

    def __post_init__(self) -> None:
        check_operator(self.op, "The op of a Control")
        if self.alpha is not None:
            checks.number(self.alpha, "alpha", 0)
        if self.bounds is not None:
            checks.interval(self.bounds, "bounds")
        if self.band is not None:
            checks.bands(self.band)
        if self.fluence is not None:
            checks.number(self.fluence, "fluence", above=0)
        for first, second, remedy in (
            ("bounds", "band", "Keep the band, and limit the field with alpha or fluence."),
            ("bounds", "fluence", "Keep the bounds, and limit the fluence with alpha."),
        ):
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise ValueError(f"A Control cannot have both {first} and {second}. {remedy}")
        if self.fluence is not None and self.alpha:
            raise ValueError(
                f"fluence takes the place of the penalty, but this Control also has "
                f"alpha = {self.alpha}. Give one of the two."
            )
        if self.fluence is not None and self.shape is not None and self.band is None:
            raise ValueError(
                "A Control cannot have fluence and shape without a band: the shape acts "
                "through the penalty, which fluence replaces. Add a band, or use alpha."
            )


def check_operator(op: object, name: str) -> Qobj:
    if isinstance(op, list | str | np.ndarray) or (callable(op) and not isinstance(op, Qobj)):
        raise TypeError(
            f"{name} must be a constant Qobj, but is {checks.describe(op)}. The optimiser "
            "supplies the time dependence; to give a first field, use Control(op, guess=...)."
        )
    qobjs.hermitian(qobjs.qobj(op, name, "oper"), name, COMPLEX)
    if qobjs.largest(op) == 0:
        raise ValueError(f"{name} must act on the system, but is the zero operator.")
    return op


ControlsLike: TypeAlias = Qobj | Control | Sequence[Qobj | Control]
