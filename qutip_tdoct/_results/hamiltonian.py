"""The optimised Hamiltonian as a QobjEvo, and QuTiP's own solution under it.

These are behind a result's ``optimized_H`` and ``replay``. The optimiser holds every coefficient
constant on each interval of ``tlist``, and so does the QobjEvo here. QuTiP's solvers then solve the
same equation, independently of this package's propagators.
"""

from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, QobjEvo

from .._grid.data import GridData
from .._grid.operator import has_interaction, linearised
from .._sampling.sampled import Sampled
from .._utils import Array, EOpsLike, qobjs
from .._utils.qutip_private import Steps, dims_of
from .trajectory import Trajectory

# QuTiP must not merge terms that are nearly equal, nor call the functions here in the dict style.
_qobjevo = partial(QobjEvo, compress=False, function_style="pythonic")


def _tabulated_potential(sampled: Any, times: Array, t: float) -> Qobj:
    """Return the potential at the time t, from a `Sampled` whose table has a row per interval."""
    row = sampled.table[np.searchsorted(times[1:-1], t, "right")]
    return Qobj(GridData(sampled.embedding, 0, row), dims_of(sampled.zero))


def _interaction_potential(terms: list[tuple[Qobj, Any]], t: float, state: Qobj) -> Qobj:
    """Return the Gross-Pitaevskii potential ``g(t) |psi|**2`` of the `state` psi.

    `terms` are pairs of an operator with an interaction and its coefficient, which is a number or a
    function of t. g(t) is the sum of their products. QuTiP's state feedback supplies the state.
    """
    op = terms[0][0]
    g = sum(o.data.interaction * (c(t) if callable(c) else c) for o, c in terms)
    data = GridData(op.data.embedding, 0, np.zeros(op.shape[0]), interaction=g)
    return linearised(Qobj(data, dims_of(op), dtype=GridData), state.full().T)


def optimized_hamiltonian(trajectory: Trajectory) -> QobjEvo:
    """Return ``H(t) + sum_j eps_j(t) H_j`` under the trajectory's fields eps_j, as a QobjEvo.

    It is a Liouvillian if H was given as one. A grid's mask is included as an imaginary potential,
    and a condensate's interaction as a term with state feedback.
    """
    H, times = trajectory.held[0], trajectory.problem.system.times
    terms = _as_list_format(H, times)
    for op, values in trajectory.controls:
        unit, steps = _stepwise_term(op, values, times)
        terms.append([qutip.liouvillian(unit) if H.zero.issuper else unit, steps])
    interactions = []
    for k, term in enumerate(terms):
        op, coefficient = term if isinstance(term, list) else (term, 1)
        if isinstance(op, Qobj) and has_interaction(op):
            interactions.append((op, coefficient))
            terms[k] = linearised(op) if op is term else [linearised(op), coefficient]
    if not interactions:
        return _qobjevo(terms or H.zero)
    state = qutip.SESolver.StateFeedback(default=trajectory.problem.layout.given[0])
    return _qobjevo([*terms, partial(_interaction_potential, interactions)], args={"state": state})


def replay(trajectory: Trajectory, psi0: Qobj, e_ops: EOpsLike, store_states: bool) -> qutip.Result:
    """Solve for the evolution of `psi0` under the optimised H with QuTiP, at tight tolerances.

    A ket with no ``c_ops`` and no Liouvillian goes to ``SESolver``, and all else to ``MESolver``.
    """
    H, times = optimized_hamiltonian(trajectory), trajectory.problem.system.times
    options = {
        "method": "dop853",  # It never looks past the time that it is asked for.
        "first_step": np.diff(times).min(),
        "atol": 1e-12,
        "rtol": 1e-11,
        "nsteps": 10**8,
        "normalize_output": False,
    }
    if trajectory.held[1] or H.issuper or not psi0.isket:
        c_ops = [_qobjevo(_as_list_format(op, times) or op.zero) for op in trajectory.held[1]]
        solver = qutip.MESolver(H, c_ops, options=options)
        state = psi0.proj() if psi0.isket else psi0
    else:
        solver, state = qutip.SESolver(H, options=options), psi0
    stored = {"store_states": store_states, "store_final_state": True}
    result = qutip.Result(e_ops, stored, solver=solver.name, stats={"method": "dop853"})
    result.add(times[0], state)
    # Each interval is solved on its own, up to the last moment before the field jumps.
    lasts = times[1:] - 2 * np.spacing(np.maximum(abs(times[:-1]), abs(times[1:])))
    for start, last, stop in zip(times.tolist(), lasts.tolist(), times[1:].tolist(), strict=False):
        solver.start(state, start)
        state = solver.step(last)
        result.add(stop, state)
    return result


def _as_list_format(sampled: Sampled, times: Array) -> list[Any]:
    """Return a sampled operator as terms in QuTiP's list format, constant on each interval.

    Terms that are 0 are left out. A constant term becomes a plain Qobj, unless it is so small that
    QuTiP might drop entries.
    """
    terms: list[Any] = []
    for part, values in sampled.terms:
        size = qobjs.largest(part) * abs(values).max()
        if size > 1e-3 and (values == values[0]).all():
            terms.append(complex(values[0]) * part)
        elif size > 0:
            terms.append(_stepwise_term(part, np.broadcast_to(values, len(times) - 1), times))
    if sampled.table is not None:
        terms.append(partial(_tabulated_potential, sampled, times))
    return terms


def _stepwise_term(op: Qobj, values: Array, times: Array) -> list[Any]:
    """Return the term ``[operator, coefficient]`` for `op` times one of `values` on each interval.

    QuTiP drops small entries of operators. So a very small or very large `op` is scaled to a size
    of 1, and its scale moves into the coefficient.
    """
    size = qobjs.largest(op)
    size = 1.0 if 1e-3 < size < 1e6 else size
    return [op / size, Steps(values * size, times)]
