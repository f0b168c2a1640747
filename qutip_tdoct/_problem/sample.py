"""The second stage: call the user's functions of time."""

from dataclasses import dataclass

import numpy as np
from qutip import Qobj

from .._grid.data import GridData, embedding_of
from .._grid.mesh import Embedding, common_embedding
from .._sampling.sampled import Sampled
from .._targets.objective import TargetSum
from .._utils import Array
from .._utils.calls import Unknown
from .._utils.qutip_private import dims_of
from .._utils.recall import recall
from .._utils.validate import midpoints, trapezoid_weights
from .read import Statement


@dataclass(frozen=True)
class SampledProblem:
    """H and the c_ops at the midpoints of some times, and the targets on those times."""

    times: Array
    H: Sampled  # With any absorber, but without the terms that take optimised names.
    names: list[str]  # Of the first parts of H. The others come from functions and masks.
    c_ops: list[Sampled]
    objective: TargetSum
    shown: Embedding | None  # The grid of the system, or else that of a target.


def sample(statement: Statement, times: Array) -> SampledProblem:
    system = statement.system

    def targets() -> TargetSum:
        terms = [term for target in statement.targets for term in target.sample(times)]
        constraints = [one.sample(times) for one in statement.constraints]
        return TargetSum(terms, trapezoid_weights(times), statement.exponent, constraints)

    objective = recall(targets, key, times) if (key := statement.targets_key) else targets()
    shown, H = _common_grid(statement), system.H.sample(midpoints(times))
    if (rate := system.absorption_rate(statement.tlist)) is not None:
        absorber = Qobj(GridData(system.embedding, 0, -1j * rate), dims_of(H.zero))
        H = H.plus([absorber], np.ones((1, 1)))
    c_ops = [op.sample(midpoints(times)) for op in system.c_ops]
    for value in statement.args.values():
        if isinstance(value, Unknown) and value.was_used:  # A function has caught the refusal.
            value.refuse()
    names = [signal.name.removeprefix("The coefficient of ") for _, signal in system.H.terms]
    return SampledProblem(times, H, names, c_ops, objective, shown)


def _common_grid(statement: Statement) -> Embedding | None:
    """Return the grid of any part of the problem, after checking that they agree."""
    system, shared = statement.system, statement.system.embedding
    others = [*(one for target in statement.all_targets for one in target.sources), *system.c_ops]
    for one in others:
        shared = common_embedding(shared, one.embedding, what=f"{one.name} and the other operators")
    found = [one.embedding for one in (system.H, *others)]
    for one_grid in found + [embedding_of(op.data) for op in system.controls]:
        if system.layout.mixed and one_grid and one_grid.levels == 1:
            raise ValueError(
                "c_ops, Liouvillians and a traceless psi0 cannot be used on a grid, but this is on "
                f"{one_grid.mesh}. Model the loss with a complex potential or a mask, or "
                "project the operators onto a few eigenstates."
            )
    return None if system.H.zero.issuper else shared
