"""The two real controls of a complex drive."""

from typing import Any

from qutip import Qobj

from .._base import validate
from .._qobjs import qobjs
from .control import Amplitude, Control


def quadratures(
    op: Qobj, *, max_amplitude: float | None = None, **keywords: Any
) -> list[Qobj] | list[Control]:
    """Return the two Hermitian controls of the drive ``eps op + conj(eps) op.dag()``.

    Their fields I and Q are the real and the imaginary part of ``eps``. With any
    keyword they come as two `Control`, and otherwise as two operators.

    Parameters
    ----------
    op : Qobj
    max_amplitude : float, optional
        The limit on ``hypot(I, Q)``, which is met exactly. With steps or splines as
        a basis it holds for the weights too.
    **keywords
        Those of `Control`, for both.

    Examples
    --------
    >>> tdoct.quadratures(qutip.sigmam()) == [qutip.sigmax(), qutip.sigmay()]
    True
    >>> I, Q = tdoct.quadratures(qutip.destroy(4), max_amplitude=0.2, alpha=0)
    """
    scale = qobjs.largest(qobjs.qobj(op, "op", "oper")) or 1.0
    unit = op / scale  # QuTiP drops small entries from sums.
    pair = [scale * (unit + unit.dag()), 1j * scale * (unit - unit.dag())]
    if max_amplitude is not None:
        keywords["_amplitude"] = Amplitude(validate.number(max_amplitude, "max_amplitude", above=0))
    return [Control(one, **keywords) for one in pair] if keywords else pair
