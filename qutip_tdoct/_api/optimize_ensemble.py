"""One field for several problems."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .._propagation.system import System
from .._targets.shared_angles import SharedAngles
from .._utils import Array, OptionsLike, PathLike, validate
from .._utils.extremes import explained
from .job import Job, start_of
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
    """Find one field that maximises the weighted mean of J over several problems.

    Parameters
    ----------
    problems : list of Problem
        They share `tlist`, the number of controls and the controls' limits. The
        guess is that of the first. Small systems that differ only in their
        operators run side by side, which is much faster. Each member meets
        its own constraints, whatever its weight.
    weights : array_like, optional
        One for each problem; they are scaled to add up to 1. Equal by default.
    continue_from, options : optional
        As for `optimize_td_target`; ``map`` and ``num_cpus`` choose the workers.
        With ``"monotonic"`` the members are stepped together, in this process.
    shared_angles : bool, optional
        For ``follow_gate(up_to=...)``. True gives all members one set of angles, as hardware
        that cannot tell them apart must. False gives each its own. So does the default, but it
        warns if one set would do clearly worse.

    Returns
    -------
    Result
        J and J1 are the means. ``result.members[k]`` is the `Result` of problem
        ``k`` under the common field, with its own J1.

    Examples
    --------
    >>> problems = [
    ...     tdoct.Problem(
    ...         qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 10, 101), None,
    ...         coupling * qutip.sigmax(), final_target=qutip.basis(2, 1), alpha=1e-4,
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
    """Check that one field suits all problems."""
    first = systems[0]
    for k, system in enumerate(systems):
        if difference := _difference(first, system):
            raise ValueError(
                "The problems of an ensemble share one field, so they must have the same "
                f"tlist, controls and limits, but problems[0] and problems[{k}] differ in "
                f"{difference}."
            )


def _difference(a: System, b: System) -> str:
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
