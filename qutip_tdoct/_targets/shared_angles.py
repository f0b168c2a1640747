"""One set of angles for the gates with `up_to` of all members of an ensemble.

The angles are those that maximise the members' mean fidelity. Each member's measured values are
rotated by them, after which its gate is evaluated at the angles 0. Where J1 is that mean, it is
stationary in the angles, so their change with the field adds nothing to the gradient. Elsewhere, as
in a constraint, it does add, and follows from differentiating the condition for the maximum.

z, M and the phase factors v are those of `Gate`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.phase_search import PhaseSearch
from .._utils import Array, slices
from .follow_gate import Gate
from .functional import TargetFunctional
from .target_sum import TargetSum


class _GateFamily:
    """The gates that share their angles: the k-th one with `up_to` of each member.

    In the methods, `measured` holds the columns of all members, of shape (times, columns).

    Attributes
    ----------
    gates, gate
        Each member's gate, and the first one, which has the generators of all.
    columns
        The indices of the gates' columns among those, of shape (members, columns of a gate).
    rows
        The times that count: all, or the last alone.
    weights
        The members' weights, which add up to 1.
    """

    def __init__(self, terms: Sequence[Any], columns: Sequence[Array], weights: ArrayLike) -> None:
        self.gates: list[Gate] = [term.functional for term in terms]
        self.gate = self.gates[0]
        self.label, self.columns = terms[0].label, np.array(columns)
        self.rows = slice(-1 if terms[0].final else 0, None)
        self.weights = np.maximum(weights, 1e-30) / np.maximum(weights, 1e-30).sum()

    def mean(self, own: Array) -> Array:
        """Return the matrix W at each time for which the mean fidelity is ``v^† W v``.

        `own` holds each member's z or M, of shape (times, members, eigenspaces[, eigenspaces]). The
        result has the shape (times, eigenspaces, eigenspaces).
        """
        if self.gate.is_mixed:
            return np.einsum("m,nmab->nab", self.weights, own)
        return (self.weights[:, None] * own).swapaxes(1, 2) @ own.conj()

    def best(self, measured: Array) -> Array:
        """Return the best common angles, of shape (times, generators)."""
        W = self.mean(self.gate.as_matrices(measured[:, self.columns]))
        return cast(PhaseSearch, self.gate.phases).best(np.nan_to_num(W, posinf=0, neginf=0))

    def fidelities(self, measured: Array) -> tuple[float, float]:
        """Return the mean fidelity over members and times, with own and with common angles."""
        own, turns = measured[:, self.columns], self.gate.turns(self.best(measured))[:, None]
        apart, common = (
            gate.integrand(z.reshape(-1, z.shape[2])).reshape(len(z), -1) @ self.weights
            for gate, z in ((self.gate, own), (self.gate.at_angles(None), own * turns))
        )
        return float(apart.mean()), float(common.mean())

    def through_angles(self, turned: Array, derivatives: Array) -> Array:
        """Return what the derivatives gain because the best angles follow the measured values.

        `turned` are the rotated values, and `derivatives` those of J by them at fixed angles. The
        gradient of the mean fidelity by the angles stays 0, so the implicit function theorem gives
        their change through its Hessian. Both, and the result, have the shape (times, members,
        columns of a gate).
        """
        own, is_mixed = self.gate.as_matrices(turned), self.gate.is_mixed
        by_phases = 2 * (self.gate.as_matrices(derivatives).conj() * own).imag.sum(axis=1)
        if is_mixed:
            by_phases = by_phases.sum(axis=2) - by_phases.sum(axis=1)
        W, B = self.mean(own).real, self.gate.charges
        B = B / abs(B).max(axis=0, initial=1e-300)
        hessian = 2 * B.T @ (W - W.sum(axis=2, keepdims=True) * np.eye(len(B))) @ B
        inverse = np.linalg.pinv(hessian, 1e-9, hermitian=True)
        u = -np.einsum("nab,nb->na", B @ inverse @ B.T, by_phases)[:, None]
        if is_mixed:
            gain = np.broadcast_to(u[..., None], own.shape)
        else:
            gain = u * own.sum(axis=2, keepdims=True) - (u * own).sum(axis=2, keepdims=True)
        return 1j * self.weights[:, None] * gain.reshape(*own.shape[:2], -1)


@dataclass(frozen=True)
class SharedAngles:
    """The rotation of an ensemble's measured values after which the best common angles are 0.

    `members` are the members' targets, and `weights` their weights, of shape (members,). In the
    methods, `measured` has the members' columns side by side.
    """

    members: list[TargetSum]
    weights: Array

    @cached_property
    def families(self) -> list[_GateFamily]:
        """The gates with `up_to`, grouped by their place in a member and by their generators."""
        found: dict[Any, list[Any]] = {}
        places = slices(objective.columns for objective in self.members)
        for objective, place, weight in zip(self.members, places, self.weights, strict=True):
            free = [one for one in objective.located_terms() if one[1].functional.phases]
            for k, (_, term, own) in enumerate(free):
                found.setdefault((k, term.final, term.functional.signature), []).append(
                    (term, place.start + own, weight)
                )
        return [_GateFamily(*zip(*own, strict=True)) for own in found.values()]

    def require_alike(self) -> None:
        """Raise ValueError unless all members have the same gates with `up_to`, and have some."""
        counts = [sum(bool(t.functional.phases) for t in one.all_terms) for one in self.members]
        if not max(counts):
            raise ValueError(
                "shared_angles=True needs a target follow_gate(U, up_to=...), but there is none."
            )
        if len(self.families) > min(counts):
            raise ValueError(
                "shared_angles=True needs the same gates with up_to in all problems: as many, with "
                "generators of the same eigenvalues, and all with c_ops or all without. But there "
                f"are {len(self.families)} kinds, of which problems[{np.argmin(counts)}] has "
                f"{min(counts)}."
            )

    def objectives(self, measured: Array | None = None) -> list[TargetSum]:
        """Return the members' targets with fixed angles: the best for `measured`, or else 0."""
        changed: dict[int, TargetFunctional] = {}
        for family in self.families:
            angles = None if measured is None else family.best(measured)
            changed.update({id(gate): gate.at_angles(angles) for gate in family.gates})
        return [
            one.with_functionals(lambda functional: changed.get(id(functional), functional))
            for one in self.members
        ]

    def fidelities(self, measured: Array) -> list[tuple[str, float, float]]:
        """Return each gate's label, and its mean fidelity with own and with common angles."""
        return [
            (family.label, *family.fidelities(measured[family.rows])) for family in self.families
        ]

    def rotate(self, measured: Array) -> tuple[Array, list[Array]]:
        """Return the rotated measured values, and each family's phase factors for `pull_back`."""
        out = measured.copy()
        turns = [one.gate.turns(one.best(measured[one.rows]))[:, None] for one in self.families]
        for family, turn in zip(self.families, turns, strict=True):
            out[family.rows, family.columns] *= turn
        return out, turns

    def pull_back(self, turned: Array, turns: list[Array], derivatives: Array) -> Array:
        """Apply the chain rule: turn derivatives by the rotated values into those by `measured`.

        `turned` and `turns` are what `rotate` has returned.
        """
        out = derivatives.copy()
        for family, turn in zip(self.families, turns, strict=True):
            own = family.rows, family.columns
            gain = family.through_angles(turned[own], derivatives[own])
            out[own] = (derivatives[own] + gain) * turn.conj()
        return out

    def of_members(self, parts: Array) -> "SharedAngles":
        """Return the rotation for the smaller ensemble of the members with the indices `parts`."""
        return SharedAngles([self.members[k] for k in parts], self.weights[parts])
