"""A control problem as an object."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks.problem import checked
from .._controls.control import ControlsLike
from .._optimize.landscape import Landscape
from .._problem.discretise import DiscreteProblem, discretise
from .._problem.refine import finer_steps
from .._problem.sharing import Sharing
from .._problem.statement import Statement, read
from .._sampling.named_drive import beside
from .._targets.constraint import ConstraintsLike
from .._targets.target import TargetLike
from .._utils import (
    Args,
    Array,
    EOpsLike,
    OptionsLike,
    PathLike,
    QobjEvoLike,
    SignalLike,
    StateLike,
    describe,
    validate,
)
from .._utils.extremes import explained
from .._utils.functions import notice_changes
from .continuation import start_of
from .job import Job
from .options import Options, read_options
from .result import Result

_EARLY_BYTES = 1e8  # Up to this size of its tables, a Problem is sampled on finer steps at once.


class Problem:
    """A control problem that is stated now, and solved later.

    It takes the arguments of `optimize_td_target`, but for `continue_from` and `options`, and
    checks them at once. Use it to `optimize` from several guesses, to give J and its gradient to an
    optimiser of your own with `value_and_grad`, or to pass many problems to `optimize_each` or
    `optimize_ensemble`.

    It keeps copies of your operators and functions, with the variables that those see. So problems
    that are made in a loop each keep their own values. Modules and classes cannot be copied: if a
    function reads an attribute of one, and that changes, a warning names the function.

    Attributes
    ----------
    tlist : array
        The times.
    guess_controls : array
        The fields from which the search starts, of shape ``(fields, len(tlist) - 1)``. They are the
        guess, moved inside the controls' limits.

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

    @explained
    def __init__(
        self,
        H: QobjEvoLike,
        psi0: StateLike,
        tlist: ArrayLike,
        target: TargetLike | None = None,
        controls: ControlsLike | None = None,
        *,
        alpha: ArrayLike | None = None,
        guess: SignalLike | Sequence[SignalLike] | None = None,
        final_target: TargetLike | None = None,
        exponent: int = 1,
        c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None,
        e_ops: EOpsLike | None = None,
        args: Args | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        self._arguments: dict[str, Any] = {  # An error of `explained` may have to name one later.
            "H": H,
            "psi0": psi0,
            "tlist": tlist,
            "target": target,
            "controls": controls,
            "alpha": alpha,
            "guess": guess,
            "final_target": final_target,
            "exponent": exponent,
            "c_ops": c_ops,
            "e_ops": e_ops,
            "args": args,
            "constraints": constraints,
        }
        self._sharing = Sharing()  # Other problems may take over what this one has read.
        statement = read(**self._arguments, share=self._sharing)
        problem = checked(discretise(statement, share=self._sharing))
        self._discrete, self._workspace = _frozen(problem), threading.local()

    @property
    def _statement(self) -> Statement:
        return self._discrete.statement

    @property
    def _landscape(self) -> Landscape:
        """J as a function of the field behind any response. Each thread has its own."""
        if not hasattr(self._workspace, "landscape"):
            job = Job([self._discrete], start_of(self._discrete), Options(num_cpus=1))
            landscape = job.landscape()
            rows = [replace(row, line=None) for row in landscape.limits.controls]
            limits = replace(landscape.limits, controls=rows)
            self._workspace.landscape = replace(landscape, limits=limits)
        return self._workspace.landscape

    @property
    def tlist(self) -> Array:
        """The times."""
        return self._statement.tlist.copy()

    @property
    def guess_controls(self) -> Array:
        """The fields from which the search starts, of shape ``(fields, len(tlist) - 1)``."""
        limits = self._statement.limits
        return limits.played(self._statement.first.field)[: limits.fields].copy()

    def value_and_grad(self, field: ArrayLike, args: Args | None = None) -> tuple[Any, ...]:
        """Return J under given fields, and its gradient.

        Parameters
        ----------
        field : array_like
            The value of each field on each interval, in the shape of `guess_controls` or flattened.
            It is used as it is, even if it breaks the controls' limits. It is what the system sees,
            so no `response` is applied to it, and the penalty J2 is computed from it too. Where a
            control's `shape` is 0, the field adds nothing to the penalty.
        args : dict, optional
            Values for any of the problem's `Parameter`, by name. The others keep their guesses.

        Returns
        -------
        J : float
            The reward minus the penalty, which is to be maximised.
        gradient : array
            The derivative of J by each entry of `field`, in the same shape.
        derivatives : dict
            The derivative of J by each parameter. It is returned only if `args` is given.
        """
        limits, values = self._statement.limits, validate.array(field, "field")
        shape = limits.fields, len(limits.dt)
        if values.shape not in (shape, (shape[0] * shape[1],)):
            raise ValueError(
                f"field must have the shape (controls, len(tlist) - 1) = {shape}, but has "
                f"{values.shape}."
            )
        parameters = limits.parameters(self._statement.first.field)
        for name, value in (args or {}).items():
            if name not in parameters or np.shape(value) != np.shape(parameters[name]):
                raise ValueError(
                    f"args must hold parameters in the shapes of {parameters}, but has {name!r} "
                    f"as {describe(value)}."
                )
            parameters[name] = validate.real(validate.array(value, name), name)
        notice_changes(one for one in self._discrete.live_functions if not one.is_e_op)
        landscape = self._landscape
        point = landscape.evaluate(
            limits.rows(validate.real(values, "field").reshape(shape), parameters)
        )
        gradient = landscape.gradient(point)
        out = point.J, gradient[: limits.fields].reshape(values.shape)
        return out if args is None else (*out, limits.parameters(gradient.sum(1, keepdims=True)))

    @explained
    def optimize(
        self,
        *,
        guess: SignalLike | Sequence[SignalLike] | None = None,
        continue_from: Result | PathLike | None = None,
        options: OptionsLike | None = None,
    ) -> Result:
        """Find the best pulse, and return the `Result`.

        The arguments are those of `optimize_td_target`. A `guess` here replaces the problem's own
        for this call. The problem does not change, so it can be optimised again.
        """
        problem, settings = self._discrete, read_options(options)
        start = start_of(problem, continue_from, guess)
        return Job([problem], start, settings).solve()

    def __getstate__(self) -> dict[str, Any]:
        return {"_discrete": self._discrete}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _workspace=threading.local())

    def __repr__(self) -> str:
        problem, (controls, intervals) = self._discrete, self.guess_controls.shape
        return (
            f"<Problem: dims {problem.layout.space.as_list()}, {intervals} steps, "
            f"{controls} control(s), {len(problem.targets.terms)} target term(s)>"
        )


def _frozen(problem: DiscreteProblem) -> DiscreteProblem:
    """Go on with copies of the user's functions, which later changes of variables do not reach.

    Small problems are sampled on finer steps now, so that the check of the time step holds even
    for functions that cannot be copied.
    """
    statement = problem.statement
    if not (functions := [one for one in statement.functions if one.identity is None]):
        return problem
    tables = [problem.H.table, *(probe.values for probe in problem.system.probes)]
    size = sum(table.nbytes for table in tables if table is not None and table.ndim > 1)
    is_sampled = not all(function.is_live for function in functions)
    if is_sampled and size < _EARLY_BYTES and not problem.has_exact_steps:
        problem = replace(problem, early=finer_steps(problem))
    times = validate.midpoints(statement.tlist)[validate.scattered(64, len(statement.limits.dt))]
    names = beside(statement.limits, statement.first.field, 0.3)
    for function in functions:
        function.freeze(times, names)
    return problem


def discretised(problems: Iterable[Problem]) -> list[DiscreteProblem]:
    """Return what the problems hold, for the functions that take several."""
    if not hasattr(problems, "__iter__"):
        raise TypeError(f"problems must be a list of Problem, but is {describe(problems)}.")
    out = list(problems)
    for k, problem in enumerate(out):
        if not isinstance(problem, Problem):
            raise TypeError(f"problems[{k}] must be a Problem, but is {describe(problem)}.")
    return [problem._discrete for problem in out]
