"""From the arguments of a call to a `Statement`: each is checked, and brought into one form."""

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .._controls.control import ControlsLike
from .._controls.limits import Limits, Pulse
from .._grid.data import Defaults, defaults_of, embeddings_of
from .._grid.mesh import Embedding, Mesh, absorption_rate, common_embedding
from .._grid.operator import origin
from .._propagation.system import values_of
from .._sampling import named_drive
from .._sampling.named_drive import TermGroup, by_names
from .._sampling.named_terms import CoefficientTerm
from .._sampling.observables import Expectations
from .._sampling.states import Layout, read_states
from .._sampling.varying import INTERACTION, Varying, read_varying
from .._targets.constraint import ConstraintArgument, ConstraintsLike
from .._targets.target import TargetArgument, TargetLike
from .._targets.target_sum import TargetSum
from .._utils import (
    Args,
    Array,
    EOpsLike,
    QobjEvoLike,
    SignalLike,
    StateLike,
    describe,
    machine,
    qobjs,
    validate,
)
from .._utils.functions import Unknown, UserFunction, collecting, comparing_all
from .._utils.qutip_private import dims_of, is_feedback, space_of
from .._utils.validate import trapezoid_weights
from .controls import Controls, Guess

_BYTES_PER_STEP = 200  # For a control: its field, its gradient and its measured values.


@dataclass(frozen=True)
class Statement:
    """The checked arguments. They keep the user's functions, and can be sampled on any times."""

    tlist: Array
    mask_step: float  # The time in which a grid's mask acts once. Finer steps keep it.
    args: Args  # For all but H and the c_ops. An optimised name raises when it is used.
    H: Varying  # Sampling it leaves out the terms that take optimised names.
    c_ops: list[Varying]  # Those that take no such name.
    named: list[TermGroup]  # The terms of H that do, and the other c_ops.
    operators: list[Qobj]  # What the linear controls multiply.
    layout: Layout  # psi0, and how its states lie in the flat vector that is propagated.
    embeddings: frozenset[Embedding]  # The grids of H and the controls,
    embedding: Embedding | None  # and the one of them, if there is only one.
    origins: list[Mesh]  # The grids on which any of its plain Qobj were made.
    limits: Limits
    guess: Guess
    first: Pulse  # The guess inside the limits.
    targets: list[TargetArgument]
    constraints: list[ConstraintArgument]
    targets_on_tlist: TargetSum  # The targets and the constraints, sampled on tlist.
    e_ops: Expectations
    functions: list[UserFunction]  # All the user's functions in H, c_ops, targets and e_ops.

    @property
    def all_targets(self) -> list[TargetArgument]:
        """The arguments `target` and `final_target`, and the target of each constraint."""
        return self.targets + [one.target for one in self.constraints]

    @property
    def has_constant_drift(self) -> bool:
        """Whether H and the c_ops are constant, but for the controls and the terms with names."""
        return self.H.is_constant and all(op.is_constant for op in self.c_ops)

    @property
    def notes(self) -> Defaults:
        """What all the problem's grid operators say of the functions that they were made from."""
        sources = [self.H, *self.c_ops, *(one for own in self.all_targets for one in own.sources)]
        ops = [op for source in sources for op, _ in source.terms] + self.operators
        ops += [
            t.like for group in self.named for t in group.terms if isinstance(t, CoefficientTerm)
        ]
        return defaults_of(*(op.data for op in ops))

    @property
    def absorption_rate(self) -> Array | None:
        """The rate at which the grids' masks damp each amplitude, of shape (levels,); else None."""
        if self.H.zero.issuper or not self.embeddings:
            return None
        return absorption_rate(self.embeddings, self.mask_step)

    def other_guess(self, given: SignalLike | Sequence[SignalLike]) -> Pulse:
        """Return the field of another `guess` argument, inside the limits."""
        own = [None] * self.limits.fields
        guess = Guess(own, given, self.guess.centres, self.limits, self.tlist, self.args)
        return guess.pulse(self.limits)


def read(
    H: QobjEvoLike,
    psi0: StateLike,
    tlist: ArrayLike,
    *,
    target: TargetLike | None = None,
    controls: ControlsLike | None = None,
    alpha: ArrayLike | None = None,
    guess: SignalLike | Sequence[SignalLike] | None = None,
    final_target: TargetLike | None = None,
    exponent: int = 1,
    c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None,
    e_ops: EOpsLike | None = None,
    args: Args | None = None,
    constraints: ConstraintsLike | None = None,
    optimises: bool = True,
    share: Callable[..., Any] = operator.call,
) -> Statement:
    """Check the arguments of `optimize_td_target`; or of `propagate`, which `optimises` nothing.

    ``share(step, *arguments)`` returns ``step(*arguments)``. A `Problem` passes its `Sharing`,
    which takes that result over from another Problem if it can. `H` itself is always read anew.
    """
    if optimises and controls is None:
        raise ValueError(
            "controls must have at least one Hermitian Qobj or Control, but is None. It is the "
            "fifth argument, after target. Without a target, give it by name, as controls=..."
        )
    times, exponent = share(validate.times, tlist), validate.integer(exponent, "exponent", 1)
    stated, given = _read_args(args), Controls(controls, optimises)
    args = stated | {name: Unknown(name) for name in given.names}

    # H can be evaluated only with values for the optimised names, so the guess is read first.
    # `resting` is that guess without the weak ramp of a default one, and `near` is args with its
    # values at the start. The ramp is added below, since its size depends on H.
    with collecting(functions := list[UserFunction]()):
        limits, guesses, resting = share(
            _read_controls, _without_operators(given), alpha, guess, times, stated, args
        )
    given.warn_of_unused(alpha, guess, times)
    near = stated if resting is None else stated | values_of(limits, resting).at(0)

    with collecting(functions):
        drift, jumps, named = _read_generators(H, c_ops, given.names, times, near)
        is_open = drift.zero.issuper or bool(validate.listed(c_ops))
        layout = share(read_states, psi0, space_of(drift.zero), is_open)
        operators = [op.copy() for op in given.operators]
        embeddings = drift.embeddings.union(*(embeddings_of(op.data) for op in operators))
        embedding = common_embedding(*embeddings, what="H and controls")

        limits, names = share(Controls.with_strengths, given, limits, layout), {}
        if resting is not None:
            limits = share(named_drive.with_strengths, limits, resting, named, layout, times, share)
            names = named_drive.beside(limits, resting)
        first = share(Guess.pulse, guesses, limits)

        setting: Any = {"layout": layout, "tlist": times, "args": args, "embedding": embedding}
        setting |= {"names": names, "rows": len(limits.controls)}
        targets, requirements, on_tlist = share(
            _read_targets, target, final_target, constraints, exponent, optimises, setting
        )
        return Statement(
            tlist=times,
            mask_step=(times[-1] - times[0]) / (len(times) - 1),
            args=args,
            H=drift,
            c_ops=jumps,
            named=named,
            operators=operators,
            layout=layout,
            embeddings=embeddings,
            embedding=embedding,
            origins=[*filter(None, map(origin, [H, *validate.listed(psi0), *given.operators]))],
            limits=limits,
            guess=guesses,
            first=first,
            targets=targets,
            constraints=requirements,
            targets_on_tlist=on_tlist,
            e_ops=Expectations(e_ops, layout, embedding, times, args, names),
            functions=functions,
        )


def _without_operators(given: Controls) -> Controls:
    """Return the controls with None for each operator, on which their limits do not depend.

    Problems that differ in the strength of their coupling can then share those limits.
    """
    out = copy.copy(given)
    out.fields = list(map(copy.copy, given.fields))
    for control in out.fields:
        vars(control)["op"] = None if isinstance(control.op, Qobj) else control.op
    return out


def _read_controls(
    given: Controls, alpha: ArrayLike | None, guess: Any, tlist: Array, stated: Args, args: Args
) -> tuple[Limits, Guess, Array | None]:
    """Return the limits without their strengths, the guesses, and the field at which names rest.

    `stated` are the user's args, and in `args` the optimised names are `Unknown`. Without such
    names there is no such field.
    """
    size = _BYTES_PER_STEP * len(tlist) * len(given.fields)
    machine.require(size, f"A tlist of {len(tlist)} times", "Use fewer times.")
    limits, own = given.limits(alpha, tlist, args), [one.guess for one in given.fields]
    guesses = Guess(own, guess, given.centres(stated), limits, tlist, args)
    return limits, guesses, guesses.resting(limits).field if given.names else None


def _read_args(args: Args | None) -> Args:
    """Return a copy of the argument `args`, which must not hold QuTiP's feedback from the state."""
    if not isinstance(args, dict | None):
        raise TypeError(f"args must be a dict, but is {describe(args)}.")
    for key, value in (args or {}).items():
        if not isinstance(value, QobjEvo) and is_feedback(value):
            raise ValueError(
                f"H must not depend on the state, but args[{key!r}] is feedback. {INTERACTION}"
            )
    return dict(args or {})


def _read_generators(
    H: QobjEvoLike, c_ops: Any, names: list[str], tlist: Array, args: Args
) -> tuple[Varying, list[Varying], list[TermGroup]]:
    """Return H, the c_ops that take none of the optimised `names`, and the groups of terms that do.

    In `args` those names have values near their guesses.
    """
    drift, plain = _generator(H, "H", tlist, args).with_names_apart(names, tlist, args), []
    named = [TermGroup(own, in_c_ops=False, is_jump=False) for own in by_names(drift.named)]
    for k, given in enumerate(validate.listed(c_ops)):
        op = _generator(given, f"c_ops[{k}]", tlist, args)
        qobjs.dims(op.zero, op.name, space_of(drift.zero))
        if terms := op.with_names_apart(names, tlist, args, whole=True).named:
            named.append(TermGroup(list(terms), in_c_ops=True, is_jump=op.zero.isoper))
        else:
            plain.append(op)
    return drift, plain, named


def _generator(value: QobjEvoLike, name: str, tlist: Array, args: Args) -> Varying:
    """Read H or one of the c_ops, which must be a square operator or a Liouvillian."""
    zero = (out := read_varying(value, name, tlist, args)).zero
    if not (zero.isoper or zero.superrep == "super") or dims_of(zero)[0] != dims_of(zero)[1]:
        raise TypeError(
            f"{name} must be a square operator or a Liouvillian, but is {describe(zero)}."
        )
    return out


def _read_targets(
    target: TargetLike | None,
    final_target: TargetLike | None,
    constraints: ConstraintsLike | None,
    exponent: int,
    optimises: bool,
    setting: dict[str, Any],
) -> tuple[list[TargetArgument], list[ConstraintArgument], TargetSum]:
    """Return the targets, the constraints, and both on tlist. `setting` is that of their terms."""
    if optimises and target is None and final_target is None and not validate.listed(constraints):
        raise ValueError(
            "target and final_target are both None. Give at least one of them, or constraints."
        )
    if exponent > 1 and target is None:
        raise ValueError(
            f"exponent = {exponent} applies to the running target, but target is None."
        )
    targets = [
        TargetArgument(one, name, name != "target", exponent=exponent, **setting)
        for name, one in (("target", target), ("final_target", final_target))
        if one is not None
    ]
    required = [
        ConstraintArgument(one, f"constraints[{k}]", **setting)
        for k, one in enumerate(validate.listed(constraints))
    ]
    with comparing_all():  # Sampling on tlist validates them, so functions are compared in full.
        return targets, required, sample_targets(targets, required, exponent, setting["tlist"])


def sample_targets(
    targets: list[TargetArgument],
    constraints: list[ConstraintArgument],
    exponent: int,
    times: Array,
) -> TargetSum:
    """Return J1 and the constraints as functions of the values that are measured at `times`."""
    terms = []
    for target in targets:
        terms += target.sample(times)
    sampled = [constraint.sample(times) for constraint in constraints]
    return TargetSum(terms, trapezoid_weights(times), exponent, sampled)
