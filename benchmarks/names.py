"""Named controls and functions of your own, beside the peers and beside the plain forms."""

import cases
import numpy as np
import qutip
from harness import gradient_seconds, peer, seconds, table, use_one_core
from peers import common

import qutip_tdoct as tdoct


def least_rydberg_time():
    case = cases.rydberg(1)
    good = tdoct.Constraint(case.pop("final_target"), at_least=1 - 1e-7, final=True)
    result = tdoct.optimize_td_target(**case, constraints=good)
    return result.optimized_args["T"], 1 - result.constraints[0].value


def rydopt_example():
    case = cases.rydopt_example()
    tdoct.optimize_td_target(**case)
    took = min(seconds(lambda: tdoct.optimize_td_target(**case)) for _ in range(3))
    result, theirs = tdoct.optimize_td_target(**case), peer("rydopt", "readme")
    note = f"T = {result.optimized_args['T']:.3f}, error {1 - result.J1:.1e}"
    note += f", theirs {theirs['error']:.1e}"
    return "RydOpt's example", note, took, theirs["seconds"], theirs["seconds"] / took


def tweezer():
    problem = tdoct.Problem(**cases.tweezer())
    result = problem.optimize()
    turns = [(gradient_seconds(problem, 20), peer("jax", "tweezer")) for _ in range(3)]
    ours, theirs = np.min(turns, axis=0).tolist()
    return "tweezer, beside JAX", f"J = {result.J:.7f}", ours, theirs, theirs / ours


def beside_plain_forms():
    case = cases.final_time(16, 1000, 0.05)
    H0, X = case["H"], case["controls"]
    Y = qutip.Qobj(common.final_time_case(17, 1)[1][:16, :16])
    ops = [X, Y, qutip.basis(16, 1)]
    pairs = {
        "two names, beside linear controls": (
            {"H": [H0, [X, lambda t, u: np.sin(u)], [Y, "v * cos(t)"]], "controls": ["u", "v"]},
            {"controls": [X, Y]},
        ),
        "function_of, beside three plain targets": (
            {"target": tdoct.function_of(lambda t, x, y, p: np.sin(x) * y + p**2, *ops)},
            {"target": sum(map(tdoct.Target, ops))},
        ),
    }
    for name, changes in pairs.items():
        problems = [tdoct.Problem(**{**case, **one}) for one in changes]
        turns = [[gradient_seconds(problem, 10) for problem in problems] for _ in range(5)]
        new, plain = np.min(turns, axis=0).tolist()
        yield name, 1e3 * new, 1e3 * plain, new / plain


use_one_core()
table(
    "The fastest Rydberg gate", ["duration", "error"], [[f"{x:.5g}" for x in least_rydberg_time()]]
)
table("16 levels", ["case", "ms", "plain, ms", "ratio"], beside_plain_forms())
table(
    "Beside peers",
    ["case", "result", "ours, s", "peer's", "ratio"],
    (f() for f in (tweezer, rydopt_example)),
)
