"""Reading the system: H, the collapse operators and psi0."""

from dataclasses import dataclass
from typing import Any

from qutip import Qobj

from .._grid.data import embeddings_of
from .._grid.mesh import Embedding, Mesh, absorption_rate, common_embedding
from .._grid.operator import origin
from .._sampling.named_drive import TermGroup, by_names
from .._sampling.named_terms import set_apart
from .._sampling.states import Layout, read_states
from .._sampling.varying import Varying, read_varying
from .._utils import Args, Array, QobjEvoLike, StateLike, describe, qobjs, validate
from .._utils.qutip_private import dims_of, space_of
from .._utils.recall import recall
from .._utils.validate import steps
from .controls import Controls


@dataclass(frozen=True)
class System:
    H: Varying  # Without the terms that take optimised names,
    c_ops: list[Varying]  # and without the operators that do.
    named: list[TermGroup]
    controls: list[Qobj]  # The linear ones.
    layout: Layout
    embeddings: frozenset[Embedding]  # The grids of H and the controls,
    embedding: Embedding | None  # and the one of them, if there is only one.
    origins: list[Mesh]  # The grids on which any of its plain Qobj were made.

    @property
    def is_constant(self) -> bool:
        return not self.named and all(op.is_constant for op in (self.H, *self.c_ops))

    def absorption_rate(self, tlist: Array) -> Array | None:
        """Return the rate at which the masks damp each amplitude, if there are any."""
        if self.H.zero.issuper or not self.embeddings:
            return None
        return absorption_rate(self.embeddings, steps(tlist).mean())


def read_system(
    H: QobjEvoLike, c_ops: Any, psi0: StateLike, controls: Controls, tlist: Array, args: Args
) -> System:
    """In `args`, the optimised names have values near their guesses."""
    drift, terms = set_apart(_generator(H, "H", tlist, args), controls.names, tlist, args)
    space, plain = space_of(drift.zero), []
    named = [TermGroup(own, in_c_ops=False, is_jump=False) for own in by_names(terms)]
    for k, given in enumerate(validate.listed(c_ops)):
        op = _generator(given, f"c_ops[{k}]", tlist, args)
        qobjs.dims(op.zero, op.name, space)
        if terms := set_apart(op, controls.names, tlist, args, whole=True)[1]:
            named.append(TermGroup(terms, in_c_ops=True, is_jump=op.zero.isoper))
        else:
            plain.append(op)
    is_open = drift.zero.issuper or bool(validate.listed(c_ops))
    layout = recall(lambda: read_states(psi0, space, is_open), psi0, drift.zero, is_open)
    linear = [op.copy() for op in controls.operators]
    embeddings = drift.embeddings.union(*(embeddings_of(op.data) for op in linear))
    embedding = common_embedding(*embeddings, what="H and controls")
    origins = filter(None, map(origin, [H, *validate.listed(psi0), *controls.operators]))
    return System(drift, plain, named, linear, layout, embeddings, embedding, list(origins))


def _generator(value: QobjEvoLike, name: str, tlist: Array, args: Args) -> Varying:
    zero = (out := read_varying(value, name, tlist, args)).zero
    if not (zero.isoper or zero.superrep == "super") or dims_of(zero)[0] != dims_of(zero)[1]:
        raise TypeError(
            f"{name} must be a square operator or a Liouvillian, but is {describe(zero)}."
        )
    return out
