"""The optimised problem as QuTiP objects, and QuTiP's own solution of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, QobjEvo
from qutip.core.cy.coefficient import Coefficient, InterCoefficient, MulCoefficient

from .._base.aliases import EOpsLike
from .._base.arrays import Array
from .._grid import qobjs
from .._grid.data import GridData
from .._sampling.varying import Sampled
from .trajectory import Trajectory


class Steps(InterCoefficient):
    """A coefficient that is constant on each interval, and equal only to itself.

    QuTiP merges the terms of a QobjEvo whose coefficients are close by an
    absolute tolerance, and does so again inside ``sesolve``.
    """

    def __init__(self, values: Array, times: Array) -> None:
        self._given = values, times
        held = np.append(values, values[-1]).astype(complex)
        # A step length of 0 makes the look-up a search, which is right on any scale.
        self._prepare(np.array(times), held[None], 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Steps, self._given

    def __eq__(self, other: object) -> bool:
        return self is other

    def __add__(self, other: Any) -> Any:
        return Coefficient.__add__(self, other)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Coefficient):
            return MulCoefficient(self, other)
        return Coefficient.__mul__(self, other)

    def copy(self) -> "Steps":
        return self

    def conj(self) -> "Steps":
        values, times = self._given
        return Steps(values.conj(), times) if values.imag.any() else self


@dataclass(frozen=True, eq=False)
class _HeldPotential:
    sampled: Sampled
    times: Array

    def __call__(self, t: float) -> Qobj:
        assert self.sampled.table is not None
        n = np.searchsorted(self.times[1:-1], t, "right")
        return Qobj(GridData(self.sampled.place, 0, self.sampled.table[n]), self.sampled.zero._dims)


def optimized_hamiltonian(trajectory: Trajectory) -> QobjEvo:
    H, times = trajectory.held[0], trajectory.discrete.model.times
    terms = _held(H, times)
    for op, values in trajectory.controls:
        unit, steps = _term(op, values, times)
        terms.append([qutip.liouvillian(unit) if H.zero.issuper else unit, steps])
    return QobjEvo(terms or H.zero, compress=False)


def replay(trajectory: Trajectory, psi0: Qobj, e_ops: EOpsLike, store_states: bool) -> qutip.Result:
    H, times = optimized_hamiltonian(trajectory), trajectory.discrete.model.times
    options = {
        "method": "dop853",  # It never looks past the time that it is asked for.
        "first_step": np.diff(times).min(),
        "atol": 1e-12,
        "rtol": 1e-11,
        "nsteps": 10**8,
        "normalize_output": False,
    }
    if trajectory.held[1] or H.issuper or not psi0.isket:
        c_ops = [QobjEvo(_held(op, times) or op.zero, compress=False) for op in trajectory.held[1]]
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
