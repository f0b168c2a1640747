"""Robust control: one field for all members of an ensemble of problems.

    J = sum_k weights[k] J1_k + J2

J1_k is the target functional of member k. The penalty J2 has the weighted means of the members'
alpha and beta. Each `Problem` has been read and discretised already, so this file only checks that
one field can serve them all. `Job` does the rest, and the docstring of `_optimize/__init__.py`
follows the gradient of J from the costate to the optimiser's step.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .._propagation.system import System
from .._targets.shared_angles import SharedAngles
from .._utils import Array, OptionsLike, PathLike, validate
from .._utils.extremes import explained
from .continuation import start_of
from .job import Job
from .options import read_options
from .problem import Problem, discretised
from .result import Result


@explained
def optimize_ensemble(
    problems: Iterable[Problem],
    *,
    weights: ArrayLike | None = None,
    continue_from: Result | PathLike | None = None,
    options: OptionsLike | None = None,
    shared_angles: bool | None = None,
) -> Result:
    """Find one pulse that works for several problems at once.

    This makes a pulse robust. State a `Problem` for each value that an uncertain quantity may take,
    such as a detuning or the strength of the drive. The pulse then maximises the weighted mean of J
    over these *members* of the ensemble. For a separate pulse for each, use `optimize_each`.

    Parameters
    ----------
    problems : list of Problem
        They must have the same `tlist`, the same number of controls, and the same limits on those.
        The search starts from the guess of the first. Each must meet its own constraints, whatever
        its weight. Small systems that differ only in their operators are propagated together, which
        is much faster.
    weights : array_like, optional
        How much each problem counts in the mean. They are scaled to add up to 1, and are equal by
        default.
    continue_from, options : optional
        As for `optimize_td_target`. The options ``map`` and ``num_cpus`` spread the members over
        worker processes, except with the method "monotonic", which needs them all in this one.
    shared_angles : bool, optional
        A target ``follow_gate(U, up_to=...)`` accepts the gate up to some rotations, which you
        correct afterwards. True requires the same angles of rotation for all members, as you need
        if you cannot tell which member you have. False lets each have its own. So does the default,
        but it warns if common angles would give a clearly lower fidelity.

    Returns
    -------
    Result
        Its J and J1 are the weighted means. ``result.members[k]`` is the `Result` of problem ``k``
        under the common pulse, with its own J1 and states.

    Examples
    --------
    >>> problems = [
    ...     tdoct.Problem(
    ...         qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 10, 101),
    ...         controls=coupling * qutip.sigmax(), final_target=qutip.basis(2, 1), alpha=1e-4,
    ...     )
    ...     for coupling in (0.9, 1.0, 1.1)
    ... ]
    >>> result = tdoct.optimize_ensemble(problems)
    >>> [member.J1 > 0.999 for member in result.members]
    [True, True, True]
    """
    settings = read_options(options, many=True)
    members = discretised(problems)
    if not members:
        raise ValueError("problems must have at least one Problem, but is empty.")
    if settings.method == "monotonic" and settings.map != "serial":
        raise ValueError(
            "method 'monotonic' steps an ensemble's members together in one process, so it "
            f"cannot take options['map'] = {settings.map!r}. Use method 'auto' or 'lbfgs'."
        )
    shares = _read_weights(weights, len(members))
    _require_one_field([problem.system for problem in members])
    if shared_angles is not None and validate.flag(shared_angles, "shared_angles"):
        SharedAngles([problem.targets for problem in members], shares).require_alike()
        if settings.method == "monotonic":
            raise ValueError(
                "method 'monotonic' cannot take shared_angles=True. Use method 'auto' or 'lbfgs'."
            )
    start = start_of(members[0], continue_from)
    return Job(members, start, settings, shares, shared_angles).solve()


def _read_weights(weights: ArrayLike | None, count: int) -> Array:
    """Return the argument `weights` with the shape (count,), scaled to add up to 1."""
    values = np.ones(count) if weights is None else validate.array(weights, "weights")
    if values.shape != (count,):
        raise ValueError(
            f"weights must have one entry for each of the {count} problems, but has shape "
            f"{values.shape}."
        )
    values = validate.real(values, "weights")
    if values.min() < 0 or not values.any():
        raise ValueError(f"weights must be 0 or more, and not all 0, but are {values}.")
    return values / values.sum()


def _require_one_field(systems: list[System]) -> None:
    """Raise ValueError unless the members' times, controls and limits agree."""
    compared = {id(systems[0].limits)}  # Members often share this object, and with it the times.
    for k, system in enumerate(systems):
        if id(system.limits) not in compared and (difference := _difference(systems[0], system)):
            raise ValueError(
                "The problems of an ensemble share one field, so they must have the same "
                f"tlist, controls and limits, but problems[0] and problems[{k}] differ in "
                f"{difference}."
            )
        compared.add(id(system.limits))


def _difference(a: System, b: System) -> str:
    """Return in words the first thing that keeps two systems from taking one field, or ""."""
    if len(a.times) != len(b.times) or abs(a.times - b.times).max() > 1e-12 * np.ptp(a.times):
        return "tlist: " + " and ".join(
            f"{len(t)} times from {t[0]:g} to {t[-1]:g}" for t in (a.times, b.times)
        )
    ours, theirs = a.limits.controls, b.limits.controls
    if len(ours) != len(theirs):
        return f"the number of controls: {len(ours)} and {len(theirs)}"
    if a.limits.discs != b.limits.discs:
        return "max_amplitude"
    for j, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        if keywords := one.differences_from(other):
            return f"the {keywords[0]} of controls[{j}]"
    return ""
