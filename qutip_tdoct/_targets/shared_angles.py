"""One set of angles for the gates with `up_to` of all members of an ensemble.

The angles are those that are best for the members' mean fidelity. Each member's readings are turned
by them, after which its gate has the angles 0. Where J1 is that mean, their change with the field
does not count. Elsewhere, as in a constraint, it follows from the mean's staying at its maximum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._utils import Array, slices
from .follow_gate import Gate
from .functional import TargetFunctional
from .target_sum import TargetSum


@dataclass(frozen=True)
class _Family:
    """The gates that stand in the same place in several members."""

    gates: list[Gate]
    columns: Array  # (members, columns of a gate)
    weights: Array
    label: str
    rows: slice  # Those of the readings that count.

    def take(self, measured: Array) -> Array:
        """Return each member's z or M, in the shape (times, members, eigenspaces[, the same])."""
        own, count = measured[:, self.columns], len(self.gates[0].charges)
        return own.reshape(*own.shape[:2], count, -1) if self.gates[0].is_mixed else own

    def mean(self, own: Array) -> Array:
        """Return the matrix W for which the mean fidelity is ``v^† W v``."""
        if self.gates[0].is_mixed:
            return np.einsum("m,nmab->nab", self.weights, own)
        return (self.weights[:, None] * own).swapaxes(1, 2) @ own.conj()

    def best(self, measured: Array) -> tuple[Array, Array]:
        """Return the factor that turns each reading, and the angles."""
        phases: Any = self.gates[0].phases
        v, angles = phases.best(np.nan_to_num(self.mean(self.take(measured)), False, 0, 0, 0))
        turns = v.conj()[:, :, None] * v[:, None] if self.gates[0].is_mixed else v.conj()
        return turns.reshape(len(v), 1, -1), angles

    def through_angles(self, turned: Array, derivatives: Array) -> Array:
        """Return what the factors gain because the best angles follow the readings."""
        own, is_mixed = self.take(turned), self.gates[0].is_mixed
        torque = 2 * (self.take(derivatives).conj() * own).imag.sum(axis=1)  # dJ by the phases.
        if is_mixed:
            torque = torque.sum(axis=2) - torque.sum(axis=1)
        W, B = self.mean(own).real, self.gates[0].charges
        B = B / abs(B).max(axis=0, initial=1e-300)
        hessian = 2 * B.T @ (W - W.sum(axis=2, keepdims=True) * np.eye(len(B))) @ B
        inverse = np.linalg.pinv(hessian, 1e-9, hermitian=True)
        u = -np.einsum("nab,nb->na", B @ inverse @ B.T, torque)[:, None]
        if is_mixed:
            gain = np.broadcast_to(u[..., None], own.shape)
        else:
            gain = u * own.sum(axis=2, keepdims=True) - (u * own).sum(axis=2, keepdims=True)
        return 1j * self.weights[:, None] * gain.reshape(*own.shape[:2], -1)


@dataclass(frozen=True)
class SharedAngles:
    """The `Frame` of an ensemble's readings in which the common angles are 0."""

    members: list[TargetSum]
    weights: Array

    @cached_property
    def families(self) -> list[_Family]:
        found: dict[Any, list[Any]] = {}
        places = slices(objective.columns for objective in self.members)
        for objective, place, weight in zip(self.members, places, self.weights, strict=True):
            columns = np.arange(place.start, place.stop)[None]
            free = [
                pair for pair in objective.all_split(columns) if _has_angles(pair[0].functional)
            ]
            for k, (term, own) in enumerate(free):
                found.setdefault((k, term.final, term.functional.signature), []).append(
                    (term, own[0], weight)
                )
        return [
            _Family(
                [term.functional for term in terms],
                np.array(columns),
                np.maximum(weights, 1e-30) / np.maximum(weights, 1e-30).sum(),
                terms[0].label,
                slice(-1 if terms[0].final else 0, None),
            )
            for terms, columns, weights in (zip(*own, strict=True) for own in found.values())
        ]

    def require_alike(self) -> None:
        counts = [sum(_has_angles(t.functional) for t in one.all_terms) for one in self.members]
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
        """Return the members' objectives at the best angles for `measured`, or else at 0."""
        changed: dict[int, TargetFunctional] = {}
        for family in self.families:
            zero = np.zeros((1, family.gates[0].charges.shape[1]))
            angles = zero if measured is None else family.best(measured)[1]
            changed.update({id(gate): gate.at_angles(angles) for gate in family.gates})
        return [
            one.with_functionals(lambda kind: changed.get(id(kind), kind)) for one in self.members
        ]

    def fidelities(self, measured: Array) -> list[tuple[str, float, float]]:
        """Return each gate's label, and its mean fidelity with own and with common angles."""
        found = []
        for family in self.families:
            rows, gate = measured[family.rows], family.gates[0]
            own = rows[:, family.columns]
            both = [
                one.integrand(z.reshape(-1, z.shape[2])).reshape(len(z), -1) @ family.weights
                for one, z in (
                    (gate, own),
                    (
                        gate.at_angles(np.zeros((1, gate.charges.shape[1]))),
                        own * family.best(rows)[0],
                    ),
                )
            ]
            found.append((family.label, float(both[0].mean()), float(both[1].mean())))
        return found

    def rotate(self, measured: Array) -> tuple[Array, list[Array]]:
        out, turns = measured.copy(), [one.best(measured[one.rows])[0] for one in self.families]
        for family, turn in zip(self.families, turns, strict=True):
            out[family.rows, family.columns] *= turn
        return out, turns

    def pull_back(self, turned: Array, memo: list[Array], derivatives: Array) -> Array:
        out = derivatives.copy()
        for family, turn in zip(self.families, memo, strict=True):
            rows, own = family.rows, derivatives[family.rows, family.columns]
            gain = family.through_angles(turned[rows], derivatives[rows])
            out[rows, family.columns] = (own + gain) * turn.conj()
        return out

    def of_members(self, parts: Array) -> "SharedAngles":
        return SharedAngles([self.members[k] for k in parts], self.weights[parts])


def _has_angles(kind: TargetFunctional) -> bool:
    return isinstance(kind, Gate) and kind.phases is not None
