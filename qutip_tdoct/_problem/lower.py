"""The third stage: from sampled Qobj to the plain arrays that the methods work on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from qutip import Qobj

from .._grid.data import LARGEST_MATRIX, embedding_of
from .._grid.mesh import Embedding
from .._grid.splitting import grid_dynamics, is_split
from .._propagation.drive import widened
from .._propagation.kernels.choice import Dynamics
from .._propagation.kernels.probes import VECTOR
from .._propagation.model import Model
from .._propagation.probe import FIELD
from .._sampling.named_drive import NamedDrive, TermGroup, named_drive
from .._sampling.sampled import Sampled
from .._sampling.states import Layout
from .._targets.objective import TargetSum
from .._utils import Array
from .._utils.kept import KeptFunction
from .matrices import matrix_dynamics
from .read import Statement
from .sample import SampledProblem
from .system import System

KEEP_SPLIT = "Keep to T(k) + V(x) on one grid, with small matrices of internal levels and no c_ops."


@dataclass(frozen=True)
class Discrete:
    """The plain arrays, and what it takes to turn them into QuTiP objects. It always pickles."""

    model: Model
    sampled: SampledProblem
    layout: Layout
    controls: list[Qobj]  # The linear ones.
    embeddings: frozenset[Embedding]  # The grids of H and the controls.
    why_matrices: str  # If there are grids, what keeps the problem from the split operator.
    has_exact_steps: bool  # Whether finer steps would change nothing.
    finer: Model | None = None  # The same on finer steps, for the estimate of their error.

    @property
    def functions(self) -> list[KeptFunction]:
        """Those of the user's that are called during a run, or by its checks."""
        models: list[Any] = [self.model, *filter(None, [self.finer])]
        found = [f for model in models if model.drive for f in model.drive.functions]
        found += [f for m in models for term in m.objective.all_terms for f in term.kind.functions]
        found += [f for m in models for one in m.probes if one.source for f in one.source.functions]
        return list(dict.fromkeys(found))

    @property
    def held_fields(self) -> set[str]:
        """The names of the fields that running targets take."""
        if not self.model.follows_field:
            return set()
        terms, limits = self.sampled.objective.all_terms, self.model.limits
        sources = [p.source for t in terms if not t.final for p in t.kind.probes if p.source]
        fields = {control.name for control in limits.controls[: limits.fields]}
        return {name for source in sources for name in source.names if name in fields}

    def with_objective(self, objective: TargetSum) -> "Discrete":
        model = replace(self.model, objective=objective)
        sampled = replace(self.sampled, objective=objective)
        return replace(self, model=model, sampled=sampled)

    def held(self, field: Array) -> tuple[Sampled, list[Sampled]]:
        """Return H without the linear controls, and the c_ops, with the names' terms in them."""
        H, c_ops = self.sampled.H, list(self.sampled.c_ops)
        parts, potential = self.named_parts(field)
        for group, part in parts:
            if group.in_c_ops:
                c_ops.append(part)
            else:
                H = H.plus(part.parts, part.coefficients)
        if potential is not None:
            table = potential + (0j if H.table is None else H.table)
            H = replace(H, embedding=self.sampled.shown, table=table)
        return H, c_ops

    def named_parts(self, field: Array) -> tuple[list[tuple[TermGroup, Sampled]], Array | None]:
        """Return each group of terms with names under `field`, and their potentials on a grid."""
        if self.model.drive is None:
            return [], None
        drive, inputs = widened(self.model.drive, field)
        assert isinstance(drive, NamedDrive)
        parts = [
            (
                group,
                Sampled(
                    ops,
                    drive.weights(k, inputs.memo[0][k]) + 0j,
                    0 * ops[0],
                    embedding_of(ops[0].data),
                ),
            )
            for k, group in enumerate(drive.groups)
            if (ops := group.operators)
        ]
        return parts, inputs.potential


def lower(statement: Statement, sampled: SampledProblem) -> Discrete:
    system, limits, objective = statement.system, statement.limits, sampled.objective
    cause = _why_matrices(system, sampled.H)
    split = None if cause else system.embedding
    dynamics_with = partial(
        _dynamics, sampled.H, sampled.c_ops, split, system.layout, system.controls
    )
    drive = None
    if any(control.name for control in limits.controls):
        guess = statement.first.field
        drive = named_drive(system.named, bool(split), dynamics_with, limits, guess, sampled.times)
    dynamics = dynamics_with([], False) if drive is None else drive.dynamics
    reads_operators = any(
        probe.kind not in (VECTOR, FIELD) for probe in objective.probes + statement.e_ops.probes
    )
    initial, probes = system.layout.initial(), objective.probes
    model = Model(
        sampled.times, dynamics, initial, probes, objective, limits, reads_operators, drive
    )
    exact = system.is_constant and not split and objective.is_final
    discrete = Discrete(
        model, sampled, system.layout, system.controls, system.embeddings, cause, exact
    )
    if not any(probe.kind == FIELD for probe in probes):
        return discrete
    bare = replace(model, probes=[], objective=TargetSum([], objective.weights, 1))
    guess = statement.first.field.repeat((len(sampled.times) - 1) // len(limits.dt), axis=1)
    return discrete.with_objective(
        objective.with_kinds(lambda k: k.on(bare, system.controls, guess))
    )


def _dynamics(
    H: Sampled,
    c_ops: list[Sampled],
    split: Embedding | None,
    layout: Layout,
    linear: list[Qobj],
    others: list[Qobj],
    takes_potential: bool,
) -> Dynamics:
    """Return the dynamics with a real field for each operator. The `others` may be any at all."""
    ops = linear + others or [H.zero]  # The kernels have at least one field.
    if not split:
        return matrix_dynamics(H.without_table(), c_ops, ops, layout)
    dynamics = grid_dynamics(H.terms, H.table, ops, split, layout.blocks, takes_potential)
    if dynamics.interaction and (layout.blocks > 1 or not layout.has_kets):
        raise ValueError(
            "With grid.interaction, psi0 must be one ket, but is "
            f"{'a list' if layout.listed else 'a density matrix'}. For several condensates, use "
            "optimize_ensemble."
        )
    return dynamics


def _why_matrices(system: System, H: Sampled) -> str:
    """Say why a problem on a grid cannot use the split operator, or refuse it if it is large."""
    if not system.embeddings:
        return ""
    named = [term for group in system.named for term in group.terms]
    ops = [(f"term {k} of H", part) for k, part in enumerate(H.parts)]
    ops += [(f"the operator of linear control {j}", op) for j, op in enumerate(system.controls)]
    ops += [(f"the term of H with {min(t.names, default='')!r}", t.like) for t in named]
    if system.layout.mixed or system.embedding is None:
        cause = "its state is a density matrix" if system.layout.mixed else "it has two grids"
    else:
        others = (name for name, op in ops if not is_split(op, system.embedding))
        cause = next((f"{name} is not T(k) + V(x)" for name in others), "")
    if cause and (points := max(one.points for one in system.embeddings)) > LARGEST_MATRIX:
        raise ValueError(
            f"On a grid of more than {LARGEST_MATRIX} points the problem cannot run as matrices, "
            f"but it would have to on its {points}, because {cause}. {KEEP_SPLIT}"
        )
    return cause
