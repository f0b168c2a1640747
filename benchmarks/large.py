"""Sparse, open and 2D systems, gates and ensembles."""

import resource
from functools import partial
from itertools import pairwise

import cases
import qutip
from harness import fft_seconds, iteration_seconds, seconds, table, use_one_core

import qutip_tdoct as tdoct


def qutip_run(H, case, method, tolerance):
    """Solve interval by interval: a plain run is slowed by each jump of the field."""
    options = {"method": method, "atol": tolerance, "rtol": tolerance, "nsteps": 10**6}
    options["first_step"] = case["tlist"][1]
    if "c_ops" in case:
        solver = qutip.MESolver(H, case["c_ops"], options=options)
    else:
        solver = qutip.SESolver(H, options=options)
    state = case["psi0"]
    for start, stop in pairwise(case["tlist"]):
        solver.start(state, start)
        state = solver.step(stop * (1 - 4e-16))
    return state


def beside_qutip():
    """QuTiP gets its quickest method and tolerance that reach the accuracy."""
    for name, case in (("12 spins", cases.chain(12)), ("30 levels, open", cases.cavity(30))):
        ours = iteration_seconds(case, 4)
        result = tdoct.optimize_td_target(**case, options={"method": "monotonic", "max_iter": 4})
        trials = []
        for method in ("adams", "dop853"):
            for digits in range(6, 15):
                run = partial(qutip_run, result.optimized_H, case, method, 10.0**-digits)
                error = (run() - result.final_state).norm()
                trials.append((seconds(run), method, error))
                if error < 1e-10:
                    break
        for accuracy in (1e-6, 1e-10):
            theirs, method, _ = min(trial for trial in trials if trial[2] < accuracy)
            yield name, result.stats["backend"], ours, accuracy, method, theirs, ours / theirs


def planes():
    case, bare = cases.plane(128, 10000), 4 * 10000 * fft_seconds((128, 128))
    for limit in (1e9, None):
        ours = iteration_seconds(case, 1, max_memory=limit, check_step=True)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        yield limit and "1e9", peak, ours, bare, ours / bare


def gates():
    for name, couplings in (("X gate", [1.0]), ("X gate, couplings ±10 %", [0.9, 1.0, 1.1])):
        problems = [tdoct.Problem(**cases.transmon(coupling)) for coupling in couplings]
        tdoct.optimize_ensemble(problems, options={"max_iter": 1})
        result = tdoct.optimize_ensemble(problems)
        error = max(1 - member.J1 for member in result.members)
        yield name, error, int(result.history.sweeps[-1]), float(result.history.seconds[-1])


use_one_core()
table(
    "One iteration beside one run of QuTiP's solver",
    ["case", "backend", "iteration, s", "solver's error", "its method", "its run, s", "ratio"],
    beside_qutip(),
)
table(
    "128 x 128 points, 10,000 steps",
    ["max_memory", "peak of the process, MB", "iteration, s", "bare FFTs, s", "ratio"],
    planes(),
)
table("A transmon of three levels", ["case", "worst error", "sweeps", "s"], gates())
