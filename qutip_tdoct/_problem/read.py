"""The first stage: check the arguments, and bring each into one form."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from numpy.typing import ArrayLike
from qutip import QobjEvo

from .._controls.channel import Pulse
from .._controls.control import ControlsLike
from .._controls.limits import Limits
from .._sampling import named_drive
from .._sampling.named_drive import values_of
from .._sampling.varying import INTERACTION
from .._targets.constraint import ConstraintArgument, ConstraintsLike
from .._targets.target import TargetArgument, TargetLike
from .._utils import (
    Args,
    Array,
    EOpsLike,
    QobjEvoLike,
    SignalLike,
    StateLike,
    describe,
    machine,
    validate,
)
from .._utils.calls import Unknown
from .._utils.kept import recall_for
from .._utils.qutip_private import is_feedback
from .._utils.recall import Key, key_of, recall
from .controls import Controls
from .expectations import Expectations
from .guess import Guess
from .system import System, read_system

_BYTES_PER_STEP = 200  # For a control: its fields, slopes and readings.


@dataclass(frozen=True)
class Arguments:
    """Those of `optimize_td_target` as they were given. For `propagate` there are no `controls`."""

    H: QobjEvoLike
    psi0: StateLike
    tlist: ArrayLike
    target: TargetLike | None = None
    controls: ControlsLike | None = None
    alpha: ArrayLike | None = None
    guess: SignalLike | Sequence[SignalLike] | None = None
    final_target: TargetLike | None = None
    exponent: int = 1
    c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None
    e_ops: EOpsLike | None = None
    args: Args | None = None
    constraints: ConstraintsLike | None = None
    optimises: bool = True

    @classmethod
    def among(cls, variables: dict[str, Any]) -> "Arguments":
        """Pick them out of the local variables of an entry point."""
        return cls(**{f.name: variables[f.name] for f in fields(cls) if f.name != "optimises"})


@dataclass(frozen=True)
class Statement:
    """The checked problem. It holds the user's functions, so it can be sampled on any times."""

    tlist: Array
    args: Args  # For all but H and c_ops: an optimised name raises when it is used.
    system: System
    limits: Limits
    guess: Guess
    first: Pulse  # The guess inside the limits.
    targets: list[TargetArgument]
    constraints: list[ConstraintArgument]
    exponent: int
    e_ops: Expectations
    targets_key: Key | None  # Equal for problems with the same targets, if that can be told.

    @property
    def all_targets(self) -> list[TargetArgument]:
        return self.targets + [one.target for one in self.constraints]

    def other_guess(self, given: SignalLike | Sequence[SignalLike]) -> Pulse:
        own = [None] * self.limits.fields
        guess = Guess(own, given, self.guess.centres, self.limits, self.tlist, self.args)
        return guess.pulse(self.limits)


def read(given: Arguments) -> Statement:
    tlist = recall(lambda: validate.times(given.tlist), given.tlist)
    exponent = validate.integer(given.exponent, "exponent", 1)
    stated, controls = _read_args(given.args), Controls(given.controls, given.optimises)
    size = _BYTES_PER_STEP * len(tlist) * len(controls.fields)
    machine.require(size, f"A tlist of {len(tlist)} times", "Use fewer times.")
    args = {**stated, **{name: Unknown(name) for name in controls.names}}

    def without_H() -> tuple[Limits, Guess, Pulse | None]:
        limits, own = controls.limits(given.alpha, tlist, args), [c.guess for c in controls.fields]
        guess = Guess(own, given.guess, controls.centres(stated), limits, tlist, args)
        return limits, guess, guess.resting(limits) if controls.names or guess.is_whole else None

    # H needs values for the names, so the guess comes first. Its default ramps need H in turn.
    inputs = controls, given.alpha, given.guess, tlist, stated
    limits, guess, at_rest = recall(without_H, *inputs)
    resting = at_rest.field if at_rest and controls.names else None
    near = stated if resting is None else {**stated, **values_of(limits, resting).at(0)}
    system = read_system(given.H, given.c_ops, given.psi0, controls, tlist, near)
    limits = controls.with_strengths(limits, system.layout)
    if resting is not None:
        terms = [(term, group.is_jump) for group in system.named for term in group.terms]
        measured = limits, resting, terms, system.layout, tlist
        functions = [function for term, _ in terms for function in term.functions]
        limits = recall_for(functions, lambda: named_drive.with_strengths(*measured), *measured)
    first = at_rest if at_rest and guess.is_whole else guess.pulse(limits)

    setting: Any = {
        "layout": system.layout,
        "tlist": tlist,
        "args": args,
        "embedding": system.embedding,
        "names": {} if resting is None else named_drive.beside(limits, resting),
        "rows": len(limits.controls),
    }
    named, listed = _targets(given, exponent), validate.listed(given.constraints)

    def read_targets() -> tuple[list[TargetArgument], list[ConstraintArgument]]:
        targets = [
            TargetArgument(target, name, name != "target", exponent=exponent, **setting)
            for name, target in named.items()
        ]
        pairs = enumerate(listed)
        return targets, [
            ConstraintArgument(one, f"constraints[{k}]", **setting) for k, one in pairs
        ]

    key = key_of(named, listed, exponent, setting)
    targets, constraints = recall(read_targets, key) if key else read_targets()
    e_ops = Expectations(
        given.e_ops, system.layout, system.embedding, tlist, args, setting["names"]
    )
    return Statement(
        tlist, args, system, limits, guess, first, targets, constraints, exponent, e_ops, key
    )


def _read_args(args: Args | None) -> Args:
    if not isinstance(args, dict | None):
        raise TypeError(f"args must be a dict, but is {describe(args)}.")
    for key, value in (args or {}).items():
        if not isinstance(value, QobjEvo) and is_feedback(value):
            raise ValueError(
                f"H must not depend on the state, but args[{key!r}] is feedback. {INTERACTION}"
            )
    return dict(args or {})


def _targets(given: Arguments, exponent: int) -> dict[str, TargetLike]:
    """Return the targets that there are, by their arguments' names."""
    both = {"target": given.target, "final_target": given.final_target}
    found = {name: target for name, target in both.items() if target is not None}
    if given.optimises and not (found or validate.listed(given.constraints)):
        raise ValueError(
            "target and final_target are both None. Give at least one of them, or constraints."
        )
    if exponent > 1 and given.target is None:
        raise ValueError(
            f"exponent = {exponent} applies to the running target, but target is None."
        )
    return found
