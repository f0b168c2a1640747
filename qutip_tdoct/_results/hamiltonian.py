"""The optimised problem as QuTiP objects, and QuTiP's own solution of it."""

from dataclasses import dataclass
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
_evo = partial(QobjEvo, compress=False, function_style="pythonic")


@dataclass(frozen=True, eq=False)
class _HeldPotential:
    sampled: Sampled
    times: Array

    def __call__(self, t: float) -> Qobj:
        assert self.sampled.table is not None
        n = np.searchsorted(self.times[1:-1], t, "right")
        return Qobj(
            GridData(self.sampled.embedding, 0, self.sampled.table[n]), dims_of(self.sampled.zero)
        )


@dataclass(frozen=True, eq=False)
class _InteractionPotential:
    """The potential of the interactions of some operators, each with its coefficient."""

    terms: list[tuple[Qobj, Any]]

    def __call__(self, t: float, state: Qobj) -> Qobj:
        op = self.terms[0][0]
        g = sum(o.data.interaction * (c(t) if callable(c) else c) for o, c in self.terms)
        data = GridData(op.data.embedding, 0, np.zeros(op.shape[0]), interaction=g)
        return linearised(Qobj(data, dims_of(op), dtype=GridData), state.full().T)


def optimized_hamiltonian(trajectory: Trajectory) -> QobjEvo:
    H, times = trajectory.held[0], trajectory.problem.system.times
    terms = _held(H, times)
    for op, values in trajectory.controls:
        unit, steps = _term(op, values, times)
        terms.append([qutip.liouvillian(unit) if H.zero.issuper else unit, steps])
    interactions = []
    for k, term in enumerate(terms):
        op, coefficient = term if isinstance(term, list) else (term, 1)
        if isinstance(op, Qobj) and has_interaction(op):
            interactions.append((op, coefficient))
            terms[k] = linearised(op) if op is term else [linearised(op), coefficient]
    if not interactions:
        return _evo(terms or H.zero)
    state = qutip.SESolver.StateFeedback(default=trajectory.problem.layout.given[0])
    return _evo([*terms, _InteractionPotential(interactions)], args={"state": state})


def replay(trajectory: Trajectory, psi0: Qobj, e_ops: EOpsLike, store_states: bool) -> qutip.Result:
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
        c_ops = [_evo(_held(op, times) or op.zero) for op in trajectory.held[1]]
        solver = qutip.MESolver(H, c_ops, options=options)
        psi0 = psi0.proj() if psi0.isket else psi0
    else:
        solver = qutip.SESolver(H, options=options)
    stored = {"store_states": store_states, "store_final_state": True}
    result = qutip.Result(e_ops, stored, solver=solver.name, stats={"method": "dop853"})
    result.add(times[0], state := psi0)
    # Each interval is solved on its own, up to the last moment before the field jumps.
    lasts = times[1:] - 2 * np.spacing(np.maximum(abs(times[:-1]), abs(times[1:])))
    for start, last, stop in zip(times.tolist(), lasts.tolist(), times[1:].tolist(), strict=False):
        solver.start(state, start)
        result.add(stop, state := solver.step(last))
    return result


def _held(sampled: Sampled, times: Array) -> list[Any]:
    """Return the terms in QuTiP's list format, each as the optimiser holds it."""
    terms: list[Any] = []
    for part, values in sampled.terms:
        size = qobjs.largest(part) * abs(values).max()
        if size > 1e-3 and (values == values[0]).all():
            terms.append(complex(values[0]) * part)
        elif size > 0:
            terms.append(_term(part, np.broadcast_to(values, len(times) - 1), times))
    if sampled.table is not None:
        terms.append(_HeldPotential(sampled, times))
    return terms


def _term(op: Qobj, values: Array, times: Array) -> list[Any]:
    """Move an extreme scale into the coefficient, since QuTiP drops small operators."""
    size = qobjs.largest(op)
    size = 1.0 if 1e-3 < size < 1e6 else size
    return [op / size, Steps(values * size, times)]
