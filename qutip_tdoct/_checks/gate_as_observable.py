"""Whether a plain target maps the kets of psi0 onto each other, as the gates X, H and CZ do."""

from collections.abc import Iterator

import numpy as np

from .._problem.prepare import Prepared
from .finding import Finding


def check(problem: Prepared) -> Iterator[Finding]:
    layout, unit = problem.discrete.layout, np.eye(problem.discrete.layout.states)
    bare = {target.name for target in problem.statement.all_targets if target.is_bare}
    for term in problem.discrete.sampled.objective.all_terms if len(unit) > 1 else ():
        op = term.kind.sought
        if (
            term.name not in bare
            or not (op and op.zero.isoper and op.parts and op.table is None)
            or op.following
        ):
            continue
        images = [sum(c[-1] * (part @ ket).full() for part, c in op.terms) for ket in layout.given]
        U = layout.purified.conj() @ np.hstack(images)
        if abs(U @ U - unit).max() < 1e-6 < abs(U - unit).max():
            yield Finding(
                f"{term.name} is read as an observable, so J1 is its mean expectation value over "
                f"the {len(unit)} kets of psi0 and not a gate fidelity. For the gate, use "
                "follow_gate(U). If the observable is meant, wrap it in Target(...).",
                category=UserWarning,
            )
