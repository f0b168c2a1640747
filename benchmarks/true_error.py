"""The time to a true error of 1e-4 for a smooth pulse, beside dynamiqs with L-BFGS-B.

Ours is the whole call, from the statement on. Both sides' pulses are solved again by QuTiP.
"""

import time
import warnings

import numpy as np
import qutip
from harness import peer, table, use_one_core
from peers import common
from scipy.interpolate import BSpline

import qutip_tdoct as tdoct


def ours(name):
    """Return the weights of the splines. tlist has five points in the shortest carrier's period."""
    H0, drives, bound, T, kets, goal, c_ops = common.smooth_case(name)
    tlist = np.linspace(
        0, T, 1 + max(50, round(5 * T * max(abs(w) for _, w in drives) / 2 / np.pi))
    )
    H, controls, splines = [qutip.Qobj(H0)], [], tdoct.bases.splines(common.SPLINES, tlist)
    for k, (op, w) in enumerate(drives):
        H += [[qutip.Qobj(op), f"(p{k} + 1j * q{k}) * exp(1j * {w} * t)"]]
        H += [[qutip.Qobj(op).dag(), f"(p{k} - 1j * q{k}) * exp(-1j * {w} * t)"]]
        controls += [tdoct.Control(f"{x}{k}", bounds=(-bound, bound), basis=splines) for x in "pq"]
    psi0 = [qutip.Qobj(ket) for ket in kets.T]
    return tdoct.optimize_td_target(
        H,
        psi0[0] if c_ops else psi0,
        tlist,
        None,
        controls,
        final_target=qutip.Qobj(goal) if c_ops else tdoct.follow_gate(kets.T @ goal),
        alpha=0,
        c_ops=list(map(qutip.Qobj, c_ops)),
        options={"goal": common.SMOOTH_GOAL, "accuracy": 2e-5},
    ).optimized_weights


def true_error(name, weights):
    H0, drives, _, T, kets, goal, c_ops = common.smooth_case(name)
    knots = np.clip(np.arange(-3, common.SPLINES + 1) / (common.SPLINES - 3), 0, 1) * T
    H = qutip.QobjEvo(qutip.Qobj(H0))
    for (op, w), (p, q) in zip(drives, np.reshape(weights, (len(drives), 2, -1)), strict=True):
        curve = BSpline(knots, p + 1j * q, 3)
        term = qutip.QobjEvo([qutip.Qobj(op), lambda t, f=curve, w=w: f(t) * np.exp(1j * w * t)])
        H += term + term.dag()
    options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**7, "method": "dop853"}
    c_ops = list(map(qutip.Qobj, c_ops))
    ends = [qutip.mesolve(H, qutip.Qobj(x), [0, T], c_ops, options=options) for x in kets.T]
    ends = np.hstack([one.final_state.full() for one in ends])
    return 1 - abs(
        np.vdot(goal, ends @ goal) if c_ops else np.vdot(goal, ends) ** 2 / goal.shape[1] ** 2
    )


def rows():
    for name in common.SMOOTH:
        times = []
        for _ in range(4):  # The first may compile.
            began = time.perf_counter()
            weights = ours(name)
            times.append(time.perf_counter() - began)
        error, theirs = true_error(name, weights), peer("jax", "smooth", name)
        assert error < common.TRUE_ERROR
        found = theirs["solver"], theirs["seconds"], true_error(name, theirs["weights"])
        yield name, min(times), error, *found, theirs["seconds"] / min(times)


if __name__ == "__main__":
    use_one_core()
    warnings.filterwarnings("ignore", "The top level", tdoct.AccuracyWarning)
    header = ["case", "ours, s", "true error", "dynamiqs", "s", "true error", "ratio"]
    table("The time to a true error of 1e-4", header, rows())
