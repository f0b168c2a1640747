"""How strongly an operator acts on psi0, which sets its field's unit for the optimiser."""

import numpy as np
from qutip import Qobj

from .._grid.operator import linearised
from .._qobjs import qobjs
from .states import Layout


def strength(op: Qobj, layout: Layout) -> float:
    """Return how fast `op` turns the initial state, or its norm if it does not.

    That is half the gap of `op` in the plane of psi0 and ``op psi0``. With the
    central moments m2 and m3 it is ``sqrt(m2 + (m3 / (2 m2))**2)``.
    """
    norm = qobjs.operator_norm(op := linearised(op, layout.purified))
    if not norm or op.issuper:
        return norm
    kets, states = layout.purified, layout.states
    image = qobjs.apply(op, kets.T).T.reshape(states, -1) / norm
    kets = kets.reshape(states, -1)
    means = (kets.conj() * image).sum(axis=1, keepdims=True)
    away = image - means * kets
    further = qobjs.apply(op, away.reshape(-1, layout.levels).T).T.reshape(states, -1) / norm
    moments = [abs((away.conj() * other).sum(axis=1)) for other in (away, further - means * away)]
    m2, m3 = np.mean(moments, axis=1)
    return norm * min(1, np.sqrt(m2 + (m3 / (2 * m2)) ** 2)) if m2 > 1e-12 else norm
