"""One real field and its limits."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .._base import BandLike, Range, SignalLike, describe, validate
from .._core.basis import Basis
from .._qobjs import qobjs
from .parameter import Parameter

COMPLEX = "For a complex drive, use the two real controls from quadratures(op)."
_NAMED = (
    "Put it in H with a name of your choice, as in H = [H0, [op, lambda t, u: ...]] or "
    "H = lambda t, u: ..., and pass Control('u')."
)


@dataclass(frozen=True, eq=False)
class Amplitude:
    """The limit on ``hypot`` of the two controls that share this object."""

    most: float


@dataclass(frozen=True, eq=False)
class Control:
    """One real field ``eps(t)``, and its limits.

    The limits combine freely, and the returned field meets them to rounding. A guess
    is projected inside them, and multiplied by the shape if it ignores that.

    Parameters
    ----------
    op : Qobj or str
        A Hermitian operator, which the field multiplies. Or a name: the field is
        then that entry of ``args``, for each coefficient, string or function in
        ``H``, ``c_ops``, the targets and ``e_ops`` that takes it.
    guess : signal, optional
        With a basis it may also be the weights. The default is a weak ramp, on
        top of a named field's value in ``args``, or else of the line between the `ends`.
    alpha : float, optional
        The weight of the penalty ``alpha * integral(eps**2)``.
    bounds : (low, high), optional
        Each side is a number, a signal, or None to leave it open. They may be equal.
    shape : signal, optional
        An envelope S(t) in [0, 1]. The penalty becomes
        ``alpha * integral(eps**2 / S)``, and the field is 0 where S is.
    band : (low, high) or a list of them, optional
        The angular frequencies that the field may have; `tlist` must be
        uniform. With a shape, the field is S(t) times such a signal.
    fluence : float, optional
        A fixed ``integral(eps**2)``, in place of the penalty. With a shape it
        needs a band or a basis.
    basis : array of shape (functions, intervals), or list of signals, optional
        The field is ``weights @ basis``, times any shape; see `bases`. If it is
        not negative and adds up to at most 1, the weights keep constant bounds too.
    beta : float
        The weight of the penalty ``beta * integral((d eps / dt)**2)``.
    label : str, optional
        Its name in summaries and plots. A named field's default is its name.
    slew : float, optional
        Neighbouring values differ by at most this times the distance of their midpoints.
    area : float, optional
        A fixed ``integral(eps)``.
    ends : (first, last), optional
        The values on the first and the last interval. None leaves one free.

    Examples
    --------
    >>> control = tdoct.Control(
    ...     qutip.sigmax(), alpha=0.1, bounds=(-1, 1), shape=tdoct.shapes.sin2(0, 10)
    ... )
    >>> phase = tdoct.Control("phi", alpha=0, beta=1e-3)
    >>> flux = tdoct.Control("f", alpha=0, bounds=(-0.3, 0.3), slew=0.1, area=0, ends=(0, 0))
    """

    op: Qobj | str
    _: KW_ONLY
    guess: SignalLike | None = None
    alpha: float | None = None
    bounds: tuple[SignalLike | None, SignalLike | None] | None = None
    shape: SignalLike | None = None
    band: BandLike | None = None
    fluence: float | None = None
    basis: Basis | ArrayLike | Sequence[SignalLike] | None = None
    beta: float = 0
    label: str | None = None
    slew: float | None = None
    area: float | None = None
    ends: Range | None = None
    _amplitude: Amplitude | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_operator(self.op, "The op of a Control")
        if self.alpha is not None:
            validate.number(self.alpha, "alpha", 0)
        validate.number(self.beta, "beta", 0)
        if self.bounds is not None and not self._has_varying_bounds:
            validate.interval(self.bounds, "bounds")
        if self.slew is not None:
            validate.number(self.slew, "slew", 0, infinite=True)
        if self.area is not None:
            validate.number(self.area, "area")
        for end in () if self.ends is None else validate.pair(self.ends, "ends", "(first, last)"):
            validate.number(0 if end is None else end, "ends")
        if self.band is not None:
            validate.bands(self.band)
        if self.fluence is not None:
            validate.number(self.fluence, "fluence", above=0)
        self._check_together()

    @property
    def _has_varying_bounds(self) -> bool:
        sides = () if self.bounds is None else validate.pair(self.bounds, "bounds", "(low, high)")
        return any(callable(side) or isinstance(side, str) or np.ndim(side) for side in sides)

    def _check_together(self) -> None:
        given = {key for key, value in vars(self).items() if value is not None}
        if self.fluence is not None and self.alpha:
            raise ValueError(
                f"fluence takes the place of the penalty, but this Control also has "
                f"alpha = {self.alpha}. Give one of the two."
            )
        if {"fluence", "shape"} <= given and not given & {"band", "basis"}:
            raise ValueError(
                "A Control cannot have fluence and shape without a band or a basis: the shape "
                "acts through the penalty, which fluence replaces. Add one, or use alpha."
            )


def check_operator(op: object, name: str) -> None:
    if isinstance(op, str):
        validate.name(op, name)
    elif isinstance(op, list | np.ndarray) or (callable(op) and not isinstance(op, Qobj)):
        raise TypeError(
            f"{name} must be a constant Qobj or a name, but is {describe(op)}. To give a "
            f"first field, use Control(op, guess=...). Does the field enter otherwise? {_NAMED}"
        )
    elif isinstance(op, Qobj) and op.issuper:
        raise TypeError(f"{name} must be an operator, but is a Liouvillian. {_NAMED}")
    else:
        qobjs.hermitian(qobjs.qobj(op, name, "oper"), name, COMPLEX)
        if qobjs.largest(op) == 0:
            raise ValueError(f"{name} must act on the system, but is the zero operator.")


ControlLike: TypeAlias = Qobj | str | Control | Parameter
ControlsLike: TypeAlias = ControlLike | Sequence[ControlLike]
