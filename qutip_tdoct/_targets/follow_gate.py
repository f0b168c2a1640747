"""The fidelity of a gate, or of a path of gates, on the kets of psi0."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from typing import Any, cast

import numpy as np
from qutip import Qobj

from .._numerics.phase_search import PhaseSearch
from .._propagation.system import Probe, in_blocks
from .._sampling import observables, sampled
from .._sampling.sampled import Sampled
from .._sampling.states import Layout
from .._utils import Array, QobjEvoLike, machine, qobjs, validate
from .._utils.qutip_private import dims_of, space_of
from .functional import TargetFunctional, TermContext
from .target import Target, target_of


def follow_gate(
    U: QobjEvoLike | Array, *, up_to: Qobj | Sequence[Qobj | Array] | None = None
) -> Target:
    """Return a target with the integrand ``abs(trace(U(t).dag() V(t)))**2 / d**2``.

    ``V(t)`` is the evolution within the `d` orthonormal kets that are passed
    as `psi0`. The global phase does not matter. With `c_ops`, the integrand is
    the process fidelity, which is the same when the rates are 0.

    Parameters
    ----------
    U : Qobj, QobjEvo, list or function
        A unitary d x d matrix in the basis of those kets, or a path of them.
    up_to : list of Qobj, optional
        Commuting Hermitian d x d generators ``G_k``. U may then be followed by
        ``exp(i sum(theta_k G_k))``, with the angles that are best of all. The
        result's term has them as ``angles``; a running target has a row of them
        for each time.

    Examples
    --------
    >>> kets = [qutip.basis(2, 0), qutip.basis(2, 1)]
    >>> result = tdoct.optimize_td_target(
    ...     qutip.sigmaz(), kets, np.linspace(0, 5, 51), None, qutip.sigmax(),
    ...     final_target=tdoct.follow_gate(qutip.sigmax(), up_to=[qutip.sigmaz()]), alpha=0,
    ... )
    >>> round(result.J1, 6), result.terms[0].angles.shape
    (1.0, (1,))
    """
    generators = [_generator(G, f"up_to[{k}]") for k, G in enumerate(validate.listed(up_to))]
    return target_of(partial(Gate, Qobj(U) if isinstance(U, np.ndarray) else U, generators))


class Gate(TargetFunctional):
    """The integrand ``|tr(U^† R^† V)|**2 / d**2``, with the best ``R = exp(i sum_k theta_k G_k)``.

    V is the evolution within the d kets of psi0, and the G_k are the generators of `up_to`. The
    trace is the overlap of the states with the kets that U would give. It is measured apart for
    each common eigenspace a of the generators, as ``z_a = tr(U^† P_a V) / d``. With the phase
    factors ``v = exp(i charges @ theta)``, the fidelity is ``|v^† z|**2``. In an open system it is
    ``v^† M v``, with a measured matrix M in place of ``z z^†``. Without generators there is one
    eigenspace.

    Attributes
    ----------
    charges
        The generators' eigenvalues, of shape (eigenspaces, generators).
    phases
        The search for the best angles theta, or None if there are no generators.
    is_mixed
        Whether M is measured, in eigenspaces**2 columns, and not z.
    """

    scale, span = 1.0, (0.0, 1.0)
    quantity, extras_need_curve = "gate fidelity", False

    def __init__(self, U: QobjEvoLike, generators: list[Array], context: TermContext) -> None:
        layout, shape = context.layout, context.source(U).zero.shape
        kets = layout.purified if layout.listed else np.zeros((0, 0))
        if shape != (len(kets), len(kets)):
            found = f"has {len(kets)} kets" if layout.listed else "is not a list"
            raise ValueError(
                f"follow_gate needs a d x d unitary and a list of d kets as psi0, but the "
                f"gate of {context.name} has shape {shape} and psi0 {found}."
            )
        gate = context.sample(U, sampled.unitary)
        charges, projectors = _eigenspaces(generators, len(kets), context.name)
        self.phases = _search(charges.tobytes(), charges.shape) if generators else None
        self.is_mixed, self._final = layout.mixed, context.final
        self.signature = Gate, layout.mixed, charges.tobytes(), charges.shape
        self._angles = None if generators else np.zeros((1, 0))  # Fixed ones; None for the best.
        # With optimised names there is no fixed gate to draw.
        self._last = None if gate.named else gate.rows(slice(-1, None)).reshape(shape)
        self.charges, self._projectors = charges, projectors
        self.probes = observables.following_names(partial(_overlaps, projectors, layout), gate)

    def at_angles(self, angles: Array | None) -> Gate:
        """Return a copy with fixed angles, of shape (1 or times, generators). None means 0."""
        out = copy.copy(self)
        angles = np.zeros((1, self.charges.shape[1])) if angles is None else angles
        out._angles, out.signature = angles, None if angles.any() else (self.signature, 0)
        return out

    def integrand(self, measured: Array) -> Array:
        if not np.isfinite(measured).all():
            return np.full(len(measured), np.nan)
        return self._fidelity(measured, self._best(measured)[0])

    def derivative(self, measured: Array, weights: Array) -> Array:
        turns = self._best(measured)[0]  # At the best angles, their own change does not count.
        factor = 0.5 if self.is_mixed else (turns * measured).sum(axis=1)
        return (weights * factor)[:, None] * turns.conj()

    def show(self, measured: Array) -> dict[str, Array]:
        """Return the fidelity, the "gate" ``R U`` at the last time, and any "angles"."""
        turns, angles = self._best(measured)
        shown = {"curve": self._fidelity(measured, turns)}
        if self._last is not None:
            R = np.tensordot(np.exp(1j * self.charges @ angles[-1]), self._projectors, 1)
            shown["gate"] = R @ self._last
        if self.phases is not None:
            shown["angles"] = angles[-1] if self._final else angles
        return shown

    def turns(self, angles: Array) -> Array:
        """Return the phase factor by which `angles` turn each measured value.

        Those are ``conj(v_a)`` for z, and ``conj(v_a) v_b`` for M. `angles` has the shape (times,
        generators), and the result (times, columns).
        """
        v = np.exp(1j * angles @ (self.charges - self.charges[0]).T)  # Up to a global phase.
        return (
            (v.conj()[:, :, None] * v[:, None]).reshape(len(v), -1) if self.is_mixed else v.conj()
        )

    def as_matrices(self, measured: Array) -> Array:
        """Return z as it is, or M with its last axis split into (eigenspaces, eigenspaces)."""
        shape = *measured.shape[:-1], len(self.charges), -1
        return measured.reshape(shape) if self.is_mixed else measured

    def _best(self, measured: Array) -> tuple[Array, Array]:
        """Return the `turns` of the best or the fixed angles, and those angles."""
        if self._angles is None:
            angles = cast(PhaseSearch, self.phases).best(self.as_matrices(measured))
        else:
            angles = self._angles[-len(measured) :]
        return self.turns(angles), angles

    def _fidelity(self, measured: Array, turns: Array) -> Array:
        """Return ``v^† M v`` or ``|v^† z|**2``, of shape (times,)."""
        total = (turns * measured).sum(axis=1)
        return total.real if self.is_mixed else abs(total) ** 2


def _overlaps(projectors: Array, layout: Layout, gate: Sampled) -> list[Probe]:
    """Return the probes that measure z, with a column for each eigenspace, or M for each pair."""
    kets = layout.purified
    images = [
        [((P @ part.full()).T @ kets / len(kets), c) for part, c in gate.terms] for P in projectors
    ]
    pairs: Iterable[Any] = (
        product(images, repeat=2) if layout.mixed else ((one, None) for one in images)
    )
    return [
        replace(piece, column=column)
        for column, pair in enumerate(pairs)
        for probe in observables.overlap(*pair)
        for piece in (in_blocks(probe, layout.block) if probe.size > 16 else [probe])
    ]


@lru_cache(16)  # The members of an ensemble have the same.
def _search(charges: bytes, shape: tuple[int, ...]) -> PhaseSearch:
    """Return the search for the best angles, given the bytes and the shape of `Gate.charges`."""
    return PhaseSearch(np.frombuffer(charges).reshape(shape))


def _generator(G: Qobj | Array, name: str) -> Array:
    """Return one entry of `up_to` as a matrix, after checking that it is Hermitian."""
    op = qobjs.qobj(Qobj(G) if isinstance(G, np.ndarray) else G, name, "oper")
    qobjs.hermitian(op, name, "Give the generator of the rotation, not the rotation.")
    return op.full()


def _eigenspaces(generators: list[Array], size: int, name: str) -> tuple[Array, Array]:
    """Return the generators' eigenvalues on each common eigenspace, and the projectors on those.

    The shapes are (eigenspaces, generators) and (eigenspaces, size, size). The generators must
    commute.
    """
    for k, G in enumerate(generators):
        if G.shape != (size, size):
            raise ValueError(
                f"up_to[{k}] of {name} must be {size} x {size}, as the gate is, but has shape "
                f"{G.shape}."
            )
    units = [G / (abs(G).max() or 1) for G in generators]
    for (a, A), (b, B) in product(enumerate(units), repeat=2):
        if (defect := abs(A @ B - B @ A).max()) > 1e-9:
            raise ValueError(
                f"The generators of {name} must commute, but up_to[{a}] and up_to[{b}] have a "
                f"commutator of relative size {defect:.3g}."
            )
    spaces = [np.eye(size)]
    for G in units:
        finer = []
        for space in spaces:
            values, vectors = np.linalg.eigh(space.conj().T @ G @ space)
            finer += np.hsplit(space @ vectors, np.flatnonzero(np.diff(values) > 1e-9) + 1)
        spaces = finer
    charges = [[np.vdot(one[:, 0], G @ one[:, 0]).real for G in generators] for one in spaces]
    return np.array(charges), np.array([one @ one.conj().T for one in spaces])


def dressed(H: Qobj, kets: Qobj | Sequence[Qobj]) -> Any:
    """Return for each ket the eigenstate of `H` that is nearest to it.

    Its phase makes their overlap positive, so a gate means the same in the dressed states as in the
    bare ones. Of a degenerate level it is the state nearest to the ket.

    Parameters
    ----------
    H : Qobj
        A Hermitian operator.
    kets : Qobj or list of Qobj

    Returns
    -------
    Qobj or list of Qobj

    Examples
    --------
    >>> H = qutip.sigmaz() + 0.2 * qutip.sigmax()
    >>> up, down = tdoct.dressed(H, [qutip.basis(2, 0), qutip.basis(2, 1)])
    >>> down.full().ravel().real.round(3)
    array([-0.099,  0.995])
    """
    qobjs.hermitian(qobjs.qobj(H, "H", "oper"), "H", "Leave out any losses.")
    given = [
        qobjs.qobj(one, f"kets[{k}]", "ket", space_of(H))
        for k, one in enumerate(validate.listed(kets))
    ]
    machine.require(64 * H.shape[0] ** 2, f"Diagonalising H of {H.shape[0]} levels", "Use fewer.")
    energies, states = np.linalg.eigh(H.full())
    levels = np.append(0, np.diff(energies) > 1e-13 * abs(energies).max()).cumsum()
    found: list[Qobj] = []
    for k, ket in enumerate(given):
        if not (amplitudes := states.conj().T @ ket.full()[:, 0]).any():
            raise ValueError(f"kets[{k}] must be a state, but is 0.")
        nearest = levels == np.bincount(levels, abs(amplitudes) ** 2).argmax()
        state = Qobj(states[:, nearest] @ amplitudes[nearest], dims_of(ket)).unit()
        if same := [j for j, other in enumerate(found) if abs(other.overlap(state)) ** 2 > 0.5]:
            raise ValueError(
                f"kets must be nearest to different eigenstates of H, but kets[{same[0]}] and "
                f"kets[{k}] both get that of energy {energies[nearest][0]:g}. Near a resonance, "
                "choose the eigenstates yourself."
            )
        found.append(state)
    return found if validate.is_listed(kets) else found[0]
