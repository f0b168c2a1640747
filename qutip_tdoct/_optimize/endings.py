"""The ways in which a run ends, in words that say what to do next."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Ending:
    """How a run has ended, as `Result.message`, `Result.converged` and `Result.interrupted`."""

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
OUT_OF_TIME = Ending("Stopped at max_time before convergence. Pass continue_from=result to go on.")
AT_GOAL = Ending("Converged: J1 has reached the goal.", converged=True)
EVALUATED = Ending("The guess was evaluated, as max_iter is 0. Nothing was optimised.")
STALLED = Ending("Not converged: no step raises J. Try method 'auto', or a finer tlist.")
BY_CALLBACK = Ending("Stopped by the callback. Pass continue_from=result to go on.")
INTERRUPTED = Ending(
    "Interrupted: this is the last complete iteration. Pass continue_from=result to go on.",
    interrupted=True,
)
UNFINISHED = Ending("Saved before the run ended. Pass continue_from=result to go on.")
INFEASIBLE = Ending(
    "Not converged: no field was found that meets the constraints, and this one comes nearest."
)
ZERO_GRADIENT = Ending(
    "Not converged: there is zero gradient at the guess, so no direction is better than "
    "another. Give another guess, and check that the controls couple psi0 to the target."
)


def by_error(error: Exception) -> Ending:
    """Return the ending of a run that an exception has stopped, such as one from the callback."""
    return Ending(f"Stopped by {error!r}. Pass continue_from=result to go on.")
