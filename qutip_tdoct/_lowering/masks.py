"""The grids' masks as a term of H, and warnings if they do not do what was meant."""

from collections.abc import Iterable

import numpy as np
from qutip import Qobj

from .._base import checks
from .._base.arrays import Array
from .._grid.data import GridData, as_grid_data
from .._grid.grid import Grid
from .._grid.place import Place
from .._sampling.properties import skew_part
from .._sampling.states import Layout
from .._sampling.varying import Sampled
from .._targets.objective import Term

_LOSS = 1e-3  # The probability from which a state counts as lying under the mask.


def rate(places: Iterable[Place], dt: float) -> Array | None:
    """Return the W on the whole space for which ``exp(-W dt)`` is the masks' product."""
    rates = [place.spread(place.grid._absorber(dt)) for place in places if place.grid.mask]
    return np.sum(rates, axis=0) if rates else None


def with_absorber(H: Sampled, rate: Array, place: Place | None) -> Sampled:
    return H.plus([Qobj(GridData(place, 0, -1j * rate), H.zero._dims)], np.ones((1, 1)))


def warn_if_lost(H: Sampled, places: Iterable[Place], grids: list[Grid | None]) -> None:
    """Warn if parts of the problem come from masked `grids` that the dynamics know nothing of."""
    grids = grids + [place.grid for place in places]
    kept = [] if H.zero.issuper else [place.grid for place in places]
    lost = [grid for grid in grids if grid and grid.mask and grid not in kept]
    if lost and not kept and (H.zero.issuper or not skew_part(H, "H").any()):
        checks.warn(
            f"The mask of {lost[0]} does not act, so nothing is absorbed: H and the controls "
            "have become plain matrices. Pass them as the grid made them, or add an imaginary "
            "potential to H."
        )


def warn_if_covered(rate: Array, tlist: Array, layout: Layout, terms: list[Term]) -> None:
    """Warn if psi0 or a target lies where the mask absorbs."""
    lost = -np.expm1(-2 * rate * np.ptp(tlist))  # By a state that stays where it is.
    states = {"psi0": np.array([_density(state) for state in layout.given])}
    for term in terms:
        if term.weight > 0 and term.kind.sought is not None:
            states[term.name] = _where(term.kind.sought, rate > 0)
    for name, densities in states.items():
        if (loss := (densities @ lost).max(initial=0)) > _LOSS:
            checks.warn(
                f"{name} lies under the mask, which would absorb {100 * loss:.3g} % of it over "
                "this run. Widen the grid or narrow the mask; on a radial grid, mask "
                "the outer end alone with mask=(0, width)."
            )


def _density(state: Qobj) -> Array:
    return abs(state.full()[:, 0]) ** 2 if state.isket else state.diag().real


def _where(target: Sampled, masked: Array) -> Array:
    """Return rows of probabilities that say where a target wants the state."""
    rows = [bump.density(n) for bump in target.bumps for n in _spread(len(bump.centres))]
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
