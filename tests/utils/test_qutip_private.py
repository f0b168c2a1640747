"""One test for each private part of QuTiP that is in use, so that a failure names it."""

import numpy as np
import pytest
import qutip

import qutip_tdoct as tdoct
from qutip_tdoct._utils import qutip_private as private

X, Z = qutip.sigmax(), qutip.sigmaz()
RESTRICTED = qutip.enr_fock([3, 3], 2, [1, 0])


def function(t, a):
    return a * t * X


def element(evo):
    return private.terms_of(evo, {"a": 2})[0]


def result():
    return tdoct.propagate(X, qutip.basis(2, 0), [0, 1], e_ops=[Z])


def layer_under_full_scope(make):
    x = tdoct.Grid((0, 1, 2)).position().data
    with qutip.CoreOptions(default_dtype_scope="full"):
        return type(make(x)).__name__


EVO = qutip.QobjEvo(function, args={"a": 1})
PARTS = {
    "Qobj._dims": lambda: private.space_of(qutip.spre(X & X)).as_list() == [2, 2],
    "Space._pure_dims": lambda: not private.is_product(private.space_of(RESTRICTED)),
    "EnrSpace": lambda: (
        private.space_from_tree(private.space_to_tree(private.space_of(RESTRICTED)))
        == private.space_of(RESTRICTED)
    ),
    "Qobj._str_header": lambda: str(X).startswith(private.header(X)),
    "_BaseResult.__init__": lambda: result().solver == "tdoct",
    "Result._e_op_func": lambda: result().e_ops[0](0, qutip.basis(2, 1)) == -1,
    "_Feedback": lambda: private.is_feedback(qutip.SESolver.StateFeedback()),
    "QobjEvo._feedback_functions": lambda: (
        private.is_feedback(
            qutip.QobjEvo([X, lambda t, a: 1], args={"a": qutip.SESolver.ExpectFeedback(Z)})
        )
        and not private.is_feedback(EVO)
    ),
    "QobjEvo._getstate": lambda: element(EVO)(3.0) == 6 * X == element(EVO)(1.0, a=6),
    "_FuncElement._func, _args": lambda: element(EVO).source() == (function, {"a": 2}),
    "_MapElement._base": lambda: element(3 * EVO).source()[0] is function,
    "_MapElement._transform": lambda: element(3j * (EVO & Z)).image(Z) == Z & Z,
    "_ProdElement": lambda: element(EVO * EVO).source()[0] is None,
    "_ProdElement._left, _right": lambda: (
        element(EVO * qutip.QobjEvo([Z, lambda t: t])).image(X) == X * Z
    ),
    "InterCoefficient.restore": lambda: (lambda make, state: make(*state)(0.5) == 4)(
        *private.reduce_spline(qutip.coefficient(np.array([3.0, 5]), tlist=[0, 1]))
    ),
    "StrFunctionCoefficient.str_env": lambda: private.STRING_NAMES["pi"] == np.pi,
    "StrFunctionCoefficient.__reduce__": lambda: (
        private.string_of(private.StrFunctionCoefficient("a * t", {"a": 2})) == ("a * t", {"a": 2})
    ),
    "InterCoefficient.__reduce__": lambda: (
        private.spline_of(qutip.coefficient(np.array([3.0, 5]), tlist=[0, 1], order=1))[1][
            :, 0
        ].tolist()
        == [2, 3]
    ),
    "InterCoefficient._prepare": lambda: private.Steps(np.array([3, 5]), np.arange(3.0))(1.5) == 5,
    "the module of qutip.tensor": lambda: (
        (tdoct.Grid((0, 1, 2)).potential(lambda x, u: u * x) & X).shape == (4, 4)
    ),
    "the frame of Qobj.__init__": lambda: (
        layer_under_full_scope(lambda x: qutip.Qobj(x).data) == "GridData"
    ),
    "to.dispatchers, Dispatcher._lookup": lambda: (
        layer_under_full_scope(lambda x: qutip.data.add(x, x)) == "GridData"
    ),
    "available_cpu_count": lambda: private.usable_cores() >= 1,
    "mp_context": lambda: bool(private.PROCESS_CONTEXT.get_start_method()),
}


@pytest.mark.parametrize("name", PARTS)
def test_part(name):
    assert PARTS[name]()
