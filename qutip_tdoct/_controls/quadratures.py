"""The two real controls of a complex drive."""

from qutip import Qobj

from .._grid import qobjs


def quadratures(op: Qobj) -> list[Qobj]:
    """Return the two Hermitian controls of the drive ``eps op + conj(eps) op.dag()``.

    Their fields are the real and the imaginary part of ``eps``.

    Examples
    --------
    >>> tdoct.quadratures(qutip.sigmam()) == [qutip.sigmax(), qutip.sigmay()]
    True
    """
    scale = qobjs.largest(qobjs.qobj(op, "op", "oper")) or 1.0
    unit = op / scale  # QuTiP drops small entries from sums.
    return [scale * (unit + unit.dag()), 1j * scale * (unit - unit.dag())]
