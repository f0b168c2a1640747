"""A control problem as an object."""

import os
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array
from .._core.sweeper import Sweeper
from .._lowering.statement import Statement
from .._methods.run import Start
from .._output.result import Result, load
from .._output.step_error import StepCheck
from .job import Job
from .options import Options, read_options


class Problem:
    """The arguments of `optimize_td_target`, checked and sampled once.

    Attributes
    ----------
    tlist : array
    guess_controls : array
        The guess inside its limits, of shape ``(controls, len(tlist) - 1)``.

    Examples
    --------
    >>> problem = tdoct.Problem(
    ...     qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 5, 51), qutip.basis(2, 1),
    ...     qutip.sigmax(), alpha=0.1,
    ... )
    >>> result = problem.optimize()
    >>> J, gradient = problem.value_and_grad(result.optimized_controls)
    >>> J == result.J, bool(abs(gradient).max() < 1e-5)
    (True, True)
    """

    def __init__(
        self,
        H: Any,
        psi0: Any,
        tlist: ArrayLike,
        target: Any,
        controls: Any,
        *,
        alpha: Any = None,
        guess: Any = None,
        final_target: Any = None,
        exponent: int = 1,
        c_ops: Any = None,
        e_ops: Any = None,
        args: dict[str, Any] | None = None,
    ) -> None:
        statement = Statement(
            H,
            psi0,
            tlist,
            target,
            controls,
            alpha=alpha,
            guess=guess,
            final_target=final_target,
            exponent=exponent,
            c_ops=c_ops,
            e_ops=e_ops,
            args=args,
        )
        self._set_up(statement, check_step=True)

    def _set_up(self, statement: Statement, check_step: bool) -> None:
        self._statement, self._discrete = statement, statement.discretise()
        self._step = StepCheck(statement, self._discrete) if check_step else None
        self._workspace = threading.local()

    @property
    def tlist(self) -> Array:
        return self._statement.tlist.copy()

    @property
    def guess_controls(self) -> Array:
        return self._statement.guess.copy()

    def value_and_grad(self, field: ArrayLike) -> tuple[float, Array]:
        """Return J and its exact derivative by each entry of `field`.

        The field has the shape of `guess_controls`, and is taken as it is,
        whatever the limits. Where a shape is 0 it costs no penalty.
        """
        values, shape = checks.array(field, "field"), self._statement.guess.shape
        if values.shape not in (shape, (shape[0] * shape[1],)):
            raise ValueError(
                f"field must have the shape (controls, len(tlist) - 1) = {shape}, but has "
                f"{values.shape}."
            )
        if not hasattr(self._workspace, "sweeper"):
            self._workspace.sweeper = Sweeper(self._discrete.model, None)
        point = self._workspace.sweeper.evaluate(checks.real(values, "field").reshape(shape))
        return point.J, self._workspace.sweeper.gradient(point).reshape(values.shape)

    def optimize(
        self,
        *,
        guess: Any = None,
        continue_from: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> Result:
        """Run the optimisation, from another `guess` if one is given.

        The arguments are those of `optimize_td_target`.
        """
        return self._solve(continue_from, read_options(options), guess)

    def __getstate__(self) -> dict[str, Any]:
        return {"_statement": self._statement, "_discrete": self._discrete, "_step": self._step}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _workspace=threading.local())

    def __repr__(self) -> str:
        controls, intervals = self._statement.guess.shape
        return (
            f"<Problem: dims {self._discrete.layout.space.as_list()}, {intervals} steps, "
            f"{controls} control(s), {len(self._discrete.targets)} target term(s)>"
        )

    def _solve(self, continue_from: Any, options: Options, guess: Any = None) -> Result:
        job = Job([self._discrete], [self._step], self._start(continue_from, guess), options)
        return job.solve([self._statement])

    def _start(self, earlier: Any, guess: Any = None) -> Start:
        statement = self._statement
        if earlier is None:
            if guess is None:
                return Start(statement.guess, is_default=statement.has_default_guess)
            return Start(statement.other_guess(guess))
        if isinstance(earlier, str | bytes | os.PathLike):
            earlier = load(earlier)
        if not isinstance(earlier, Result):
            raise TypeError(
                "continue_from must be an earlier result or the path of one, but is "
                f"{checks.describe(earlier)}."
            )
        field = checks.array(earlier.optimized_controls, "The field of continue_from")
        times, tlist = np.array(earlier.times), statement.tlist
        if field.shape != statement.guess.shape or abs(times - tlist).max() > 1e-9 * np.ptp(tlist):
            raise ValueError(
                f"continue_from must have the same tlist and controls, here {len(tlist)} times "
                f"from {tlist[0]:g} to {tlist[-1]:g} and {len(statement.guess)} control(s), but "
                f"has {len(times)} from {times[0]:g} to {times[-1]:g} and {len(field)}. To "
                "start from it on other times, interpolate its field and pass that as guess."
            )
        model, record = self._discrete.model, earlier._record
        field = model.limits.project(field)
        if model.limits.penalty(field) < -100 * model.objective.scale:  # A shape may be new.
            field = statement.other_guess(field)
        same = np.array_equal(field, record.controls)
        return Start(
            field, record.history, record.memo if same else {}, statement.has_default_guess
        )


def read_problems(problems: Any) -> list[Problem]:
    if not hasattr(problems, "__iter__"):
        raise TypeError(f"problems must be a list of Problem, but is {checks.describe(problems)}.")
    out = list(problems)
    for k, problem in enumerate(out):
        if not isinstance(problem, Problem):
            raise TypeError(f"problems[{k}] must be a Problem, but is {checks.describe(problem)}.")
    return out
