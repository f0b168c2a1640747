"""The ways in which a run ends."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Ending:
    """Why a run stopped, in words that say what to do next."""

    message: str
    converged: bool = False
    interrupted: bool = False


CONVERGED = Ending("Converged: J gains less than tol.", converged=True)
AT_ROUNDING = Ending("Converged: J cannot be raised within rounding.", converged=True)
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
ZERO_GRADIENT = Ending(
    "Not converged: there is zero gradient at the guess, so no direction is better than "
    "another. Give a guess that is not zero, and check that the controls couple psi0 to "
    "the target."
)
FIELD_VANISHED = Ending(
    "Not converged: the field fell to zero, where there is zero gradient, and achieves no more "
    "than no field at all. Give a stronger or resonant guess, or lower alpha, and check that "
    "the controls couple psi0 to the target."
)
NO_BETTER = Ending(
    "Not converged: this achieves no more than no field at all. Give another guess, or lower "
    "alpha, and check that the controls couple psi0 to the target."
)
NO_FIELD_NEEDED = Ending(
    "Converged: the target is met as well with no field at all.", converged=True
)
