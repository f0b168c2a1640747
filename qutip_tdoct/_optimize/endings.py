"""The ways in which a run ends, in words that say what to do next."""

from dataclasses import dataclass

from .._controls.limits import Limits
from .._targets.constraint import Inequality
from .._utils import Array


@dataclass(frozen=True)
class Ending:
    message: str
    converged: bool = False
    interrupted: bool = False

    @property
    def stationary(self) -> bool:
        """Whether the method found no step that raises J."""
        return self.converged or self is ZERO_GRADIENT


CONVERGED = Ending("Converged: J gains less than tol.", converged=True)
AT_ROUNDING = Ending("Converged: J cannot be raised within rounding.", converged=True)
NO_FIELD_NEEDED = Ending(
    "Converged: the target is met as well with no field at all.", converged=True
)
OUT_OF_ITERATIONS = Ending(
    "Stopped at max_iter before convergence. Pass continue_from=result to go on."
)
EVALUATED = Ending("The guess was evaluated, as max_iter is 0. Nothing was optimised.")
STALLED = Ending("Not converged: no step raises J. Try method 'auto', or a finer tlist.")
BY_CALLBACK = Ending("Stopped by the callback. Pass continue_from=result to go on.")
INTERRUPTED = Ending(
    "Interrupted: this is the last complete iteration. Pass continue_from=result to go on.",
    interrupted=True,
)
UNFINISHED = Ending("Saved before the run ended. Pass continue_from=result to go on.")
INFEASIBLE = Ending(
    "Not converged: no field was found that meets the constraints, and this one comes nearest. "
    "Relax them, or allow more time or amplitude."
)
ZERO_GRADIENT = Ending(
    "Not converged: there is zero gradient at the guess, so no direction is better than "
    "another. Give another guess, and check that the controls couple psi0 to the target."
)


def no_slope(names: list[str]) -> str:
    return (
        f"J1 changes with {' and '.join(map(repr, names))} only in jumps, so it has no slope to "
        "follow. That is so at a sharp edge, which moves by whole time steps. Make the edge "
        "smooth over a few steps, or let a duration multiply H on times from 0 to 1."
    )


def on_bounds(limits: Limits, field: Array) -> list[str]:
    """Name the first parameter that a bound holds back."""
    pairs = zip(limits.controls[limits.fields :], field[limits.fields :, 0], strict=True)
    held = [(c.name, x) for c, x in pairs if x in c.bounds and c.bounds[0] < c.bounds[1]]
    return [f"The parameter {name!r} has run into its bound {x:g}." for name, x in held[:1]]


def idle(J1: float, limits: Limits, field: Array) -> str:
    if not limits.fields:
        found = f"J1 = {J1:.3g} is no more than at the guess, or than if the state stayed psi0"
    else:
        found = f"J1 = {J1:.3g} is worth no more than no field at all"
        if limits.is_weak(field):
            found += ", and the fields are near zero, where there is zero gradient"
    return (
        f"{found}. Give a stronger or resonant guess, or lower "
        "alpha, and check that the controls couple psi0 to the target."
    )


def far_apart(values: Array, worst: int, best: int, is_default: bool) -> str:
    return (
        f"the members end far apart, from J1 = {values[worst]:.3g} (member {worst}) to "
        f"{values[best]:.3g} (member {best}). Allow more time or amplitude, "
        + "give no guess, " * (not is_default)
        + "or optimise a narrower ensemble first and widen it with continue_from."
    )


def missed(label: str, inequality: Inequality, miss: float) -> str:
    side = "at most" if inequality.sign > 0 else "at least"
    return f"The constraint {label}, {side} {inequality.bound:.10g}, is missed by {miss:.3g}."
