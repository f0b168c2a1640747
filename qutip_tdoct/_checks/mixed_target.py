"""Whether a plain target is a mixed state, which as an observable asks for its leading ket."""

from collections.abc import Iterator

import numpy as np

from .._problem.prepare import Prepared
from .._utils.matrices import SMALL
from .finding import Finding


def check(problem: Prepared) -> Iterator[Finding]:
    if (layout := problem.discrete.layout).has_kets or layout.levels > SMALL**2:
        return
    bare = {target.name for target in problem.statement.targets if target.is_bare}
    for term in problem.discrete.sampled.objective.terms:
        op = term.kind.sought
        if term.name not in bare or not (op and op.zero.isoper and op.parts) or op.embedding:
            continue
        rho = op.rows(slice(-1, None)).reshape(op.zero.shape)
        if abs(rho.trace() - 1) > 1e-9 or (values := np.linalg.eigvalsh(rho))[0] < -1e-9:
            continue
        if values[-1] < 0.99:
            yield Finding(
                f"{term.name} is a mixed density matrix, but is read as an observable. Tr(O rho) "
                f"is largest, {values[-1]:.3g}, for its leading eigenstate and not for itself. To "
                "reach it, give its distance with function_of. If the observable is meant, wrap it "
                "in Target(...).",
                category=UserWarning,
            )
