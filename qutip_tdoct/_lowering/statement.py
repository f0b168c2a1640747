"""The problem as the user stated it, checked, and ready to be sampled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip.core.cy.qobjevo import _Feedback
from qutip.core.dimensions import Space

from .._base import checks, memory
from .._base.aliases import Args, EOpsLike, QobjEvoLike, SignalLike, StateLike
from .._base.arrays import Array
from .._base.pickling import freeze, is_picklable
from .._base.times import cut, midpoints, steps, trapezoid_weights
from .._controls.control import ControlsLike
from .._core.limits import Pulse
from .._core.model import Model
from .._grid import qobjs
from .._grid.data import place_of, places_of
from .._grid.operator import own_layers
from .._grid.place import Place, common_place
from .._kernels.probes import VECTOR
from .._sampling.named import Unknown
from .._sampling.states import read_states
from .._sampling.varying import Sampled, Varying
from .._targets.objective import Sum
from .._targets.target import TargetLike, Terms
from . import masks
from .controls import Controls
from .discrete import Discrete
from .drive import Group, by_names, named_drive, values_of
from .dynamics import lower
from .expectations import Expectations
from .guess import Guess
from .on_grid import is_split, warn_of_matrices
from .refinement import refined
from .strengths import with_strengths

_BYTES_PER_STEP = 200  # For a control: its fields, slopes and readings.
_EARLY_BYTES = 1e8


class Statement:
    """The checked arguments of a `Problem`, and their `discrete` form on its own times."""

    @own_layers()
    def __init__(
        self,
        H: QobjEvoLike,
        psi0: StateLike,
        tlist: ArrayLike,
        target: TargetLike | None,
        controls: ControlsLike,
        *,
        alpha: ArrayLike | None = None,
        guess: SignalLike | Sequence[SignalLike] | None = None,
        final_target: TargetLike | None = None,
        exponent: int = 1,
        c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None,
        e_ops: EOpsLike | None = None,
        args: Args | None = None,
        optimises: bool = True,
    ) -> None:
        self.tlist = tlist = checks.times(tlist)
        self._exponent = checks.integer(exponent, "exponent", 1)
        given, read = _read_args(args), Controls(controls, optimises)
        memory.require(
            _BYTES_PER_STEP * len(tlist) * len(read.fields),
            f"A tlist of {len(tlist)} times",
            "Use fewer times.",
        )
        # Only H and c_ops may use the names, and they get values near the guess.
        self.args = {**given, **{name: Unknown(name) for name in read.names}}
        self._centres = {name: given[name] for name in read.names if name in given}
        self._centres.update({one.name: one.values() for one in read.parameters})
        limits = read.limits(alpha, tlist, self.args)
        own = [control.guess for control in read.fields]
        first = Guess(own, guess, self._centres, limits, tlist, self.args)
        resting = first.resting(limits).field if read.names else np.zeros((0, 0))
        near = {**given, **values_of(limits, resting).at(0)} if read.names else given
        self._read_system(H, c_ops, psi0, near, read)
        limits = read.with_strengths(limits, self._layout)
        if read.names:
            terms = [(term, jumps) for own, _, jumps in self._named for term in own]
            limits = with_strengths(limits, resting, terms, self._layout, tlist)
        self.limits, self.guess = limits, first.pulse(limits)
        self.has_default_guess = first.is_default
        self._targets = self._read_targets(target, final_target) if optimises else []
        self.e_ops = Expectations(e_ops, self._layout, self._place, tlist)
        self.discrete = self._on(tlist)
        self._check_masks([H, *checks.listed(psi0), *read.operators])
        self._has_functions = True

    def other_guess(self, guess: SignalLike | Sequence[SignalLike]) -> Pulse:
        own = [None] * self.limits.fields
        return Guess(own, guess, self._centres, self.limits, self.tlist, self.args).pulse(
            self.limits
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out functions that do not pickle; they have been sampled already."""
        state = dict(self.__dict__)
        if not is_picklable((self._H, self._c_ops, self._named, self._targets, self.args)):
            state.update(
                _H=None, _c_ops=None, _named=None, _targets=None, args={}, _has_functions=False
            )
        return state

    def settle(self) -> None:
        """Copy the functions that a run calls, and sample the finer steps if they are small.

        Later the functions may mean something else, as lambdas made in a loop do.
        """
        discrete = self.discrete
        tables = [discrete.H.table, *(probe.values for probe in discrete.model.probes)]
        size = sum(table.nbytes for table in tables if table is not None and table.ndim > 1)
        if size < _EARLY_BYTES and not discrete.has_exact_steps:
            self.discrete = replace(discrete, finer=self.finer())
        freeze(self.discrete)

    def finer(self) -> Model | None:
        """Return the problem on finer steps, or None if it cannot be had on them."""
        try:
            return self.discrete.finer or refined(self.with_cut_steps, self.guess.field)
        except (ValueError, RuntimeError, MemoryError):  # A function may know only tlist.
            return None

    @own_layers()
    def with_cut_steps(self, fractions: Array) -> Model:
        """Return the same problem, for propagation only, with each step `cut`."""
        if not self._has_functions:
            raise RuntimeError(
                "This needs the problem's functions, which could not be pickled. Repeat the "
                "call with continue_from=result and options={'max_iter': 0}."
            )
        return self._on(cut(self.tlist, fractions)).model

    def _read_system(
        self, H: QobjEvoLike, c_ops: Any, psi0: StateLike, args: Args, read: Controls
    ) -> None:
        self._H = _generator(H, "H", None, self.tlist, args, read.names)
        space = qobjs.space_of(self._H.zero)
        every = [
            _generator(op, f"c_ops[{k}]", space, self.tlist, args, read.names)
            for k, op in enumerate(checks.listed(c_ops))
        ]
        self._c_ops = [op for op in every if not op.named]
        # Sets of terms with names, whether they are among the c_ops, and whether they jump.
        self._named = [(own, False, False) for own in by_names(self._H.named)]
        self._named += [(op.as_named(), True, op.zero.isoper) for op in every if op.named]
        self._layout = read_states(psi0, space, self._H.zero.issuper or bool(every))
        self._controls = [op.copy() for op in read.operators]
        self._places = self._H.places.union(*(places_of(op.data) for op in self._controls))
        self._place = common_place(*self._places, what="H and controls")

    def _read_targets(self, target: TargetLike | None, final: TargetLike | None) -> list[Terms]:
        if target is None and final is None:
            raise ValueError("target and final_target are both None. Give at least one of them.")
        if self._exponent > 1 and target is None:
            raise ValueError(
                f"exponent = {self._exponent} applies to the running target, but target is None."
            )
        return [
            Terms(given, is_final, self._layout, self.tlist, self.args, self._exponent, self._place)
            for given, is_final in ((target, False), (final, True))
            if given is not None
        ]

    def _on(self, times: Array) -> Discrete:
        layout = self._layout
        terms = [term for target in self._targets for term in target.sample(times)]
        objective = Sum(terms, trapezoid_weights(times), self._exponent)
        shown = self._shown_place()
        H = self._H.sample(midpoints(times))
        if (rate := self._absorber()) is not None:
            H = masks.with_absorber(H, rate, self._place)
        c_ops = [op.sample(midpoints(times)) for op in self._c_ops]
        split = self._split_place(H, says_why=times is self.tlist)
        lowered = partial(lower, H, c_ops, split, layout, self._controls)
        drive = None
        if self._named:
            groups = [Group(*own) for own in self._named]
            drive = named_drive(
                groups, split is not None, lowered, self.limits, self.guess.field, times
            )
        dynamics = lowered([], False) if drive is None else drive.dynamics
        initial, limits = layout.initial(), self.limits
        general = any(probe.kind != VECTOR for probe in objective.probes + self.e_ops.probes)
        model = Model(times, dynamics, initial, objective.probes, objective, limits, general, drive)
        constant = not self._named and all(op.is_constant for op in (self._H, *self._c_ops))
        exact = constant and split is None and all(term.final for term in terms)
        return Discrete(
            model, objective, layout, H, c_ops, self._controls, self._places, shown, exact
        )

    def _absorber(self) -> Array | None:
        """Return the rate at which the masks damp each amplitude, if there are any."""
        return None if self._H.zero.issuper else masks.rate(self._places, steps(self.tlist).mean())

    def _check_masks(self, given: list[object]) -> None:
        discrete = self.discrete
        grids = [
            discrete.shown and discrete.shown.grid,
            *(getattr(one, "_made_on", None) for one in given),
        ]
        masks.warn_if_lost(discrete.H, self._places, grids)
        if (rate := self._absorber()) is not None:
            masks.warn_if_covered(rate, self.tlist, self._layout, discrete.objective.terms)

    def _split_place(self, H: Sampled, says_why: bool) -> Place | None:
        """Return the grid's place if the problem can run on the split operator."""
        if not self._places:
            return None
        named = [term for terms, _, _ in self._named for term in terms]
        ops = [(f"term {k} of H", part) for k, part in enumerate(H.parts)]
        ops += [(f"the operator of linear control {j}", op) for j, op in enumerate(self._controls)]
        ops += [(f"the term of H with {min(t.names, default='')!r}", t.like) for t in named]
        if self._layout.mixed or self._place is None:
            cause = "its state is a density matrix" if self._layout.mixed else "it has two grids"
        else:
            others = (name for name, op in ops if not is_split(op, self._place))
            if (name := next(others, None)) is None:
                return self._place
            cause = f"{name} is not T(k) + V(x)"
        if says_why:
            warn_of_matrices(cause, self._places, self._layout.block)
        return None

    def _shown_place(self) -> Place | None:
        """Return the grid of any part of the problem, after checking that they agree."""
        place = self._place
        sources = [*(source for target in self._targets for source in target.sources), *self._c_ops]
        for other in sources:
            place = common_place(place, other.place, what=f"{other.name} and the other operators")
        found = [
            *(one.place for one in (self._H, *sources)),
            *(place_of(op.data) for op in self._controls),
        ]
        if self._layout.mixed and (
            bare := next((one for one in found if one and one.levels == 1), None)
        ):
            raise ValueError(
                "c_ops and Liouvillians cannot be used on a grid, but this problem is on "
                f"{bare.grid}. Model the loss with a complex potential or a mask, or project the "
                "operators onto a few eigenstates."
            )
        return None if self._H.zero.issuper else place


def _read_args(args: Args | None) -> Args:
    if not isinstance(args, dict | None):
        raise TypeError(f"args must be a dict, but is {checks.describe(args)}.")
    for key, value in (args or {}).items():
        if isinstance(value, _Feedback):
            raise ValueError(f"H must not depend on the state, but args[{key!r}] is feedback.")
    return dict(args or {})


def _generator(
    value: QobjEvoLike, name: str, space: Space | None, tlist: Array, args: Args, names: list[str]
) -> Varying:
    out = Varying(value, name, tlist, args, names)
    zero = out.zero
    if not (zero.isoper or zero.superrep == "super") or zero._dims[0] != zero._dims[1]:
        raise TypeError(
            f"{name} must be a square operator or a Liouvillian, but is {checks.describe(zero)}."
        )
    if space is not None:
        qobjs.dims(zero, name, space)
    return out
