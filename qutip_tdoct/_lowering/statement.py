"""The problem as the user stated it, checked, and its discrete form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from qutip.core.cy.qobjevo import _Feedback

from .._base import checks, memory
from .._base.arrays import Array
from .._base.pickling import is_picklable
from .._base.times import cut, midpoints, steps
from .._controls.control import Control
from .._core.limits import Limits
from .._core.model import Model
from .._grid import qobjs
from .._grid.data import common_grid, places_of
from .._grid.grid import Grid
from .._grid.operator import own_layers
from .._sampling.signals import Args
from .._sampling.states import Layout, read_states
from .._sampling.varying import Sampled, Varying, grid_of
from . import goals, masks
from .controls import read_controls, read_guess, read_limits
from .dynamics import Physics
from .expectations import Expectations

_BYTES_PER_STEP = 200  # For a control: its fields, slopes and readings.


@dataclass(frozen=True)
class Discrete:
    """A problem on its time grid. It holds no function, so it always pickles."""

    model: Model
    layout: Layout
    physics: Physics
    targets: list[Sampled]  # One for each term of the objective.


class Statement:
    """The checked arguments of a `Problem`, which can be sampled on any times."""

    @own_layers()
    def __init__(
        self,
        H: Any,
        psi0: Any,
        tlist: Any,
        target: Any,
        controls: Any,
        *,
        alpha: Any,
        guess: Any,
        final_target: Any,
        exponent: Any,
        c_ops: Any,
        e_ops: Any,
        args: Any,
    ) -> None:
        self.tlist = tlist = checks.times(tlist)
        if not isinstance(args, dict | None):
            raise TypeError(f"args must be a dict, but is {checks.describe(args)}.")
        self.args: Args = dict(args or {})
        for key, value in self.args.items():
            if isinstance(value, _Feedback):
                raise ValueError(f"H must not depend on the state, but args[{key!r}] is feedback.")
        self._exponent = checks.integer(exponent, "exponent", 1)
        self._H = _generator(H, "H", None, tlist, self.args)
        zero = self._H.zero
        space = qobjs.space_of(zero)
        self._c_ops = [
            _generator(op, f"c_ops[{k}]", space, tlist, self.args)
            for k, op in enumerate(_listed(c_ops))
        ]
        self._layout = read_states(psi0, space, zero.issuper or bool(self._c_ops))
        read = read_controls(controls, space)
        self._controls = [control.op.copy() for control in read]
        memory.require(
            _BYTES_PER_STEP * len(tlist) * len(read),
            f"A tlist of {len(tlist)} times",
            "Use fewer times.",
        )
        self._goals = goals.read_goals(target, final_target, self._layout, tlist, self.args)
        if self._exponent > 1 and target is None:
            raise ValueError(
                f"exponent = {exponent} applies to the running target, but target is None."
            )
        self._grid = self._find_grid()
        self._places = self._H.places | places_of(*(op.data for op in self._controls))
        given = [H, psi0, *(control.op for control in read)]
        masks.warn_if_lost(self._H, tlist[:1], self._places, given, self._goals)
        self.e_ops = Expectations(e_ops, self._layout, self._grid, tlist)
        self._limits = read_limits(read, alpha, self._layout, tlist, self.args)
        self.has_default_guess = guess is None and all(c.guess is None for c in read)
        self.guess = read_guess(read, guess, self._limits, tlist, self.args)

    @own_layers()
    def discretise(self) -> Discrete:
        samples = [goal.sample(self.tlist) for goal in self._goals]
        for goal, sampled in zip(self._goals, samples, strict=True):
            goal.check(sampled, self.tlist, self._exponent)
        if (rate := self.absorber()) is not None:
            masks.warn_if_covered(rate, self.tlist, self._layout, self._goals, samples)
        return self._on(self.tlist, samples, self._limits)

    @property
    def has_exact_steps(self) -> bool:
        """Whether finer steps would change nothing."""
        varies = not all(op.is_constant for op in (self._H, *self._c_ops))
        return not (varies or self._grid) and all(goal.final for goal in self._goals)

    def other_guess(self, guess: Any) -> Array:
        controls = [Control(op) for op in self._controls]
        return read_guess(controls, guess, self._limits, self.tlist, self.args)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out functions that do not pickle; they have been sampled already."""
        state = dict(self.__dict__)
        if not is_picklable((self._H, self._c_ops, self._goals, self.args)):
            state.update(_H=None, _c_ops=None, _goals=None, args={})
        return state

    @own_layers()
    def with_cut_steps(self, fractions: Array) -> Model:
        """Return the same problem, for propagation only, with each step `cut`."""
        if self._H is None:
            raise RuntimeError(
                "This needs the problem's functions, which could not be pickled. Repeat the "
                "call with continue_from=result and options={'max_iter': 0}."
            )
        times = cut(self.tlist, fractions)
        samples = [goal.sample(times) for goal in self._goals]
        return self._on(times, samples, replace(self._limits, controls=[])).model

    def absorber(self) -> Array | None:
        """Return the rate at which the masks damp each amplitude, if there are any."""
        if self._H.zero.issuper:
            return None
        return masks.rate(self._places, steps(self.tlist).mean())

    def _on(self, times: Array, samples: list[Sampled], limits: Limits) -> Discrete:
        H = self._H.sample(midpoints(times))
        if (rate := self.absorber()) is not None:
            H = H.plus([masks.as_operator(rate, self._grid, H.zero)], np.ones((1, 1)))
        c_ops = [op.sample(midpoints(times)) for op in self._c_ops]
        physics, layout = Physics(H, c_ops, self._controls, self._grid), self._layout
        probes, objective = goals.lower(self._goals, samples, layout, times, self._exponent)
        dynamics = physics.dynamics(layout)
        model = Model(times, dynamics, layout.initial(), probes, objective, limits)
        return Discrete(model, layout, physics, samples)

    def _find_grid(self) -> Grid | None:
        """Return the grid of H and the controls, which decides the backend and the mask."""
        grid = common_grid(self._H.grid, *map(grid_of, self._controls), what="H and controls")
        others = [*(goal.source for goal in self._goals), *self._c_ops]
        seen = grid
        for other in others:
            seen = common_grid(seen, other.grid, what=f"{other.name} and the other operators")
        if seen is not None and self._layout.mixed:
            raise ValueError(
                "c_ops and density matrices cannot be used on a grid, but this problem is on "
                f"{seen}. Model the loss with a complex potential or a mask, or project the "
                "operators onto a few eigenstates."
            )
        return grid


def _generator(value: Any, name: str, space: Any, tlist: Array, args: Args) -> Varying:
    out = Varying(value, name, tlist, args)
    zero = out.zero
    if not (zero.isoper or zero.superrep == "super") or zero._dims[0] != zero._dims[1]:
        raise TypeError(
            f"{name} must be a square operator or a Liouvillian, but is {checks.describe(zero)}."
        )
    if space is not None:
        qobjs.dims(zero, name, space)
    return out


def _listed(c_ops: Any) -> list[Any]:
    if isinstance(c_ops, Qobj | QobjEvo) or callable(c_ops):
        return [c_ops]
    if not (c_ops is None or checks.is_listed(c_ops)):
        raise TypeError(f"c_ops must be a list of operators, but is {checks.describe(c_ops)}.")
    return [] if c_ops is None else list(c_ops)
