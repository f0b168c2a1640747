"""Whether psi0 or a target lies where a mask absorbs."""

from collections.abc import Iterator

import numpy as np
from qutip import Qobj

from .._grid.data import as_grid_data
from .._problem.prepare import Prepared
from .._sampling.sampled import Sampled
from .._utils import Array
from .finding import Finding

_LOSS = 1e-3  # The probability from which a state counts as lying under the mask.


def check(problem: Prepared) -> Iterator[Finding]:
    system, tlist = problem.statement.system, problem.statement.tlist
    if (rate := system.absorption_rate(tlist)) is None:
        return
    lost = -np.expm1(-2 * rate * np.ptp(tlist))  # By a state that stays where it is.
    states = {"psi0": np.array([_density(state) for state in system.layout.given])}
    for term in problem.discrete.sampled.objective.terms:
        if term.weight > 0 and term.kind.sought is not None:
            states[term.name] = _where(term.kind.sought, rate > 0)
    for name, densities in states.items():
        if (loss := (densities @ lost).max(initial=0)) > _LOSS:
            yield Finding(
                f"{name} lies under the mask, which would absorb {100 * loss:.3g} % of it over "
                "this run. Widen the grid or narrow the mask; on a radial grid, mask "
                "the outer end alone with mask=(0, width) and walls=True."
            )


def _density(state: Qobj) -> Array:
    return abs(state.full()[:, 0]) ** 2 if state.isket else state.diag().real


def _where(target: Sampled, masked: Array) -> Array:
    """Return rows of probabilities that say where a target wants the state."""
    rows = [
        gaussian.density(n) for gaussian in target.gaussians for n in _spread(len(gaussian.centres))
    ]
    times = _spread(len(target.coefficients if target.table is None else target.table))
    if target.zero.isket:
        rows += list(abs(target.rows(times)) ** 2)
    elif target.table is None and len(target.parts) == 1:
        data = as_grid_data(target.parts[0].data)
        wanted = np.maximum(data.potential.real, 0) if data and data.is_diagonal else 0 * masked
        if wanted[masked].sum() > 0.99 * wanted.sum():  # Most operators reach everywhere.
            rows.append(wanted / wanted.sum())
    return np.reshape(rows, (-1, len(masked)))


def _spread(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, 25).astype(int))
