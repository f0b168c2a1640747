"""Every use of a private or undocumented part of QuTiP, gathered in one file.

They concern Hilbert spaces, results, the data layer's dispatch, the terms inside a QobjEvo, and
coefficients. None falls back to a default, which could change a number in silence. If a new QuTiP
drops one, ``tests/utils/test_qutip_private.py`` names it.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from types import SimpleNamespace
from typing import Any

import numpy as np
import qutip
from qutip import Coefficient, Qobj, QobjEvo
from qutip.core import dimensions
from qutip.core.cy._element import _FuncElement, _MapElement, _ProdElement
from qutip.core.cy.coefficient import InterCoefficient, MulCoefficient, StrFunctionCoefficient
from qutip.core.cy.qobjevo import _Feedback
from qutip.core.dimensions import Compound, Dimensions
from qutip.core.dimensions import Space as Space
from qutip.core.energy_restricted import EnrSpace
from qutip.settings import available_cpu_count
from qutip.solver.parallel import mp_context
from qutip.solver.result import ExpectOp

from . import Args, Array

#: The functions and constants that a string coefficient may use.
STRING_NAMES = StrFunctionCoefficient.str_env
#: The multiprocessing context with which QuTiP starts its worker processes.
PROCESS_CONTEXT = mp_context
#: Returns the number of cores to use, which follows QUTIP_NUM_PROCESSES, Slurm and affinity.
usable_cores = available_cpu_count


def dims_of(value: Qobj) -> Dimensions:
    """Return the dims of a Qobj as QuTiP's `Dimensions` object.

    The public list ``Qobj.dims`` cannot describe a space with a restricted number of excitations.
    """
    return value._dims


def space_of(value: Qobj) -> Space:
    """Return the Hilbert space of a ket, an operator or a superoperator."""
    return value._dims[0].oper[0] if value._dims[0].issuper else value._dims[0]


def is_product(space: Space) -> bool:
    """Tell whether a space is a plain tensor product, which its list of dims describes."""
    return space._pure_dims


def space_to_tree(space: Space) -> Any:
    """Describe a Hilbert space by numbers, lists and dicts, which a file can hold as JSON."""
    if isinstance(space, EnrSpace):
        return {"modes": space.dims, "excitations": space.n_excitations}
    if hasattr(space, "spaces"):
        kind = "product" if isinstance(space, Compound) else "sum"
        return {kind: [space_to_tree(part) for part in space.spaces]}
    return space.size


def space_from_tree(tree: Any) -> Space:
    """Rebuild the Hilbert space that `space_to_tree` has described."""
    if not isinstance(tree, dict):
        return Space(tree)
    if "modes" in tree:
        return EnrSpace(tuple(tree["modes"]), tree["excitations"])
    kind = Compound if "product" in tree else dimensions.SumSpace
    return kind(*map(space_from_tree, *tree.values()))


def header(value: Qobj) -> str:
    """Return the first line that QuTiP prints for a Qobj, with its dims, shape and type."""
    return value._str_header()


def start_result(result: qutip.Result, options: dict[str, Any], stats: dict[str, Any]) -> None:
    """Run the part of ``qutip.Result.__init__`` that sets the solver, the options and the stats.

    The rest would bind ``states`` and ``e_data`` to lists, while our results compute them on
    demand.
    """
    super(qutip.Result, result).__init__(options, solver="tdoct", stats=stats)


def expect_op(result: qutip.Result, op: Any) -> ExpectOp:
    """Wrap an operator or a function as QuTiP does for the values of the dict ``result.e_ops``."""
    return ExpectOp(op, result._e_op_func(op), None)


def is_feedback(value: object) -> bool:
    """Tell whether a QobjEvo, or an entry of ``args``, depends on the state by QuTiP's feedback."""
    if isinstance(value, QobjEvo):
        return bool(value._feedback_functions or value._solver_only_feedback)
    return isinstance(value, _Feedback)


def asked_by_tensor() -> bool:
    """Tell whether the nearest caller outside this package is ``qutip.tensor``.

    It evaluates a QobjEvo at t = 0 just to learn its dims, perhaps before the args are known.
    """
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("qutip_tdoct."):
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__") == "qutip.core.tensor"


def forced_by_default_dtype() -> bool:
    """Tell a data-layer converter whether ``Qobj.__init__`` calls it to impose ``default_dtype``.

    With ``default_dtype_scope="full"``, QuTiP converts the data of every new Qobj. It offers no way
    to exempt a data layer, so the converter looks at who called it. The converter must call this
    function directly. QuTiP's compiled functions in between have no frames.
    """
    caller: Any = inspect.currentframe()
    caller = caller.f_back.f_back
    return (
        caller.f_code is Qobj.__init__.__code__
        and qutip.settings.core["default_dtype_scope"] == "full"
        and caller.f_locals["dtype"] == qutip.settings.core["default_dtype"]
    )


def exempt_from_default_dtype(table: dict[Any, list[tuple[Any, ...]]]) -> None:
    """Keep QuTiP from converting the results of some data-layer functions to ``default_dtype``.

    `table` maps each dispatcher, such as ``qutip.data.add``, to its specialisations
    ``(*input types, output type, function)``. A caller who names a dtype still gets that one.

    Whenever a core option changes, QuTiP calls ``rebuild_lookup`` of everything in its list of
    dispatchers. The entry that is appended here runs after them, and puts the functions back.
    """

    def restore() -> None:
        """Make each function QuTiP's choice for its input types when no dtype is named."""
        for dispatcher, specialisations in table.items():
            if dispatcher.output and dispatcher.inputs:
                dispatcher._lookup.update({one[:-2]: one[-1] for one in specialisations})

    qutip.data.to.dispatchers.append(SimpleNamespace(rebuild_lookup=restore))


@dataclass(frozen=True, eq=False)
class Element:
    """One term of a QobjEvo that comes from a function ``f(t, **args) -> Qobj``.

    QuTiP's arithmetic may have wrapped that function, for example in a tensor product, in a factor,
    or in a product with another term. `raw` is QuTiP's own object for the term. Calling an Element
    gives the term's whole value at time t, with any keywords in place of its args.
    """

    raw: Any

    def __call__(self, t: float, /, **args: Any) -> Qobj:
        return (self.raw.replace_arguments(args) if args else self.raw)(t)

    def source(self) -> tuple[Callable[..., Qobj] | None, Args]:
        """Return the function inside the term and its args, or ``(None, {})`` if it has several."""
        found = list(_functions_in(self.raw))
        return (found[0]._func, found[0]._args) if len(found) == 1 else (None, {})

    def image(self, op: Qobj) -> Qobj:
        """Return the term's operator, without its `coefficient`, if its function gave `op`."""
        return _image(self.raw, op)

    def coefficient(self, t: float, /, **args: Any) -> complex:
        """Return the number that multiplies the term's operator at time `t`."""
        return (self.raw.replace_arguments(args) if args else self.raw).coeff(t)

    @property
    def has_fixed_coefficient(self) -> bool:
        """Whether the `coefficient` is sure to be constant. That of a product of terms may vary."""
        return not isinstance(self.raw, _ProdElement)


def _functions_in(raw: Any) -> Iterator[Any]:
    """Yield QuTiP's wrapper of each function inside the term `raw` of a QobjEvo."""
    if isinstance(raw, _ProdElement):
        yield from chain(_functions_in(raw._left), _functions_in(raw._right))
    elif isinstance(raw, _MapElement | _FuncElement):
        yield raw._base if isinstance(raw, _MapElement) else raw


def _image(raw: Any, op: Qobj) -> Qobj:
    """Apply the arithmetic of the term `raw` of a QobjEvo, with `op` in place of its function."""
    if isinstance(raw, _ProdElement):
        op = _image(raw._left, op) @ _image(raw._right, op)
    elif not isinstance(raw, _MapElement):
        return op if isinstance(raw, _FuncElement) else raw.qobj(0)
    for transform in raw._transform:
        op = transform(op)
    return op


def terms_of(evo: QobjEvo, args: Args) -> list[Qobj | list[Any] | Element]:
    """Return the terms of a QobjEvo under `args`, with none merged.

    Each is a Qobj, a pair ``[Qobj, Coefficient]``, or an `Element` if it comes from a function that
    returns a Qobj.
    """
    bound = QobjEvo(evo, args=dict(args), compress=False)
    return [
        item if isinstance(item, Qobj) or isinstance(item[0], Qobj) else Element(raw)
        for item, raw in zip(bound.to_list(), bound._getstate()["elements"], strict=True)
    ]


def string_of(coefficient: Any) -> Any:
    """Return ``(expression, args)`` of a string coefficient that is not compiled, or else None."""
    return coefficient.__reduce__()[1] if type(coefficient) is StrFunctionCoefficient else None


def spline_of(coefficient: object) -> tuple[Array, Array] | None:
    """Return the knots and the polynomials of a coefficient made from an array, or else None.

    The polynomials have the shape (order + 1, knots), with the highest power first.
    """
    is_spline = isinstance(coefficient, InterCoefficient)
    return InterCoefficient.__reduce__(coefficient)[1][:2] if is_spline else None


def reduce_spline(value: object) -> tuple[Any, ...] | None:
    """Return the pickling recipe of a coefficient made from an array; None for any other value.

    cloudpickle fails on the recipe that QuTiP itself gives.
    """
    return (_spline, value.__reduce__()[1]) if type(value) is InterCoefficient else None


def _spline(*state: Any) -> InterCoefficient:
    """Rebuild the coefficient that `reduce_spline` has pickled."""
    return InterCoefficient.restore(*state)


class Steps(InterCoefficient):
    """A QuTiP coefficient that is constant on each interval, and compares equal only to itself.

    `values` has an entry for each interval between the `times`. QuTiP merges the terms of a QobjEvo
    whose array coefficients are close by an absolute tolerance, and does so again inside
    ``sesolve``. That would take two weak fields for the same one.
    """

    def __init__(self, values: Array, times: Array) -> None:
        self._given = values, times
        held = np.append(values, values[-1]).astype(complex)
        # With a step length of 0, QuTiP finds the interval by a search, which works in any units.
        self._prepare(np.array(times), held[None], 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Steps, self._given

    def __eq__(self, other: object) -> bool:
        return self is other

    def __add__(self, other: Any) -> Any:
        return Coefficient.__add__(self, other)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Coefficient):
            return MulCoefficient(self, other)
        return Coefficient.__mul__(self, other)

    def copy(self) -> "Steps":
        """Return this coefficient itself, which never changes."""
        return self

    def conj(self) -> "Steps":
        """Return the complex conjugate coefficient."""
        values, times = self._given
        return Steps(values.conj(), times) if values.imag.any() else self
