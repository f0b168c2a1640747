"""Whether the norm grows, as it does after a slip of sign that makes H non-Hermitian."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._grid.operator import linearised
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._results.trajectory import Trajectory
from .._sampling.sampled import Sampled, lowest_value, scale, skew_part
from .finding import Finding, Outcome

_GROWTH = 1e-6


def check(outcome: Outcome) -> Iterator[Finding]:
    trajectory = outcome.trajectory
    if isinstance(dynamics := trajectory.dynamics, MatrixDynamics) and dynamics.is_hermitian:
        return
    layout = trajectory.discrete.layout
    norms = layout.populations(trajectory.frames).sum(axis=2) / (layout.deviation or 1)
    # After a loss, a gain may stay below 1.
    growth = (norms - np.minimum.accumulate(norms)).max()
    if growth > _GROWTH:
        names = " and ".join(dict.fromkeys(_culprits(trajectory))) or "H or a Liouvillian in c_ops"
        yield Finding(
            f"The norm grows: its square rises by {growth:.3g}, and reaches {norms.max():.4g}. "
            f"What amplifies, and is not Hermitian, is {names}. Unless gain is meant, check "
            "that each term has its adjoint beside it, with the conjugate coefficient.",
            "norm",
            growth,
        )


def _culprits(trajectory: Trajectory) -> Iterator[str]:
    """Name the terms of H that are not Hermitian, alone or with their partners."""
    discrete = trajectory.discrete
    H, names = discrete.sampled.H, discrete.sampled.names
    if H.zero.issuper:
        return
    if skew_part(H, "H").any():
        for k in range(len(names)):
            if _amplifies(_some(H, [k])) and all(
                skew_part(_some(H, [k, j]), "H").any() for j in range(len(names)) if j != k
            ):
                yield names[k]
        if _amplifies(replace(_some(H, list(range(len(names), len(H.parts)))), table=H.table)):
            yield "a function in H"
    for group, part in discrete.named_parts(trajectory.field)[0]:
        if not group.in_c_ops and _amplifies(part):
            own = " + ".join(
                dict.fromkeys(t.name.removeprefix("The coefficient of ") for t in group.terms)
            )
            taken = sorted({repr(name) for term in group.terms for name in term.names})
            yield f"{own}, with {', '.join(taken)}"


def _some(H: Sampled, chosen: list[int]) -> Sampled:
    return Sampled([H.parts[k] for k in chosen], H.coefficients[:, chosen], H.zero, H.embedding)


def _amplifies(op: Sampled) -> bool:
    """Tell whether ``A + i B`` has a B with a positive eigenvalue."""
    if not (op.parts or op.table is not None) or not skew_part(op, "H").any():
        return False
    B = replace(op, parts=list(map(linearised, op.parts))).hermitian_parts()[1]
    loss = replace(B, coefficients=-B.coefficients, table=None if B.table is None else -B.table)
    return lowest_value(loss, "H") < -1e-10 * scale(loss)
