"""krotov, with Qobj and its own propagator, and tuned (NumPy, closed form)."""

import math
import time

import common
import krotov
import numpy as np
import qutip


def _closed_form(H, state, dt, c_ops=None, backwards=False, initialize=False):
    x = H[1][1].real * -common.DIPOLE * (-dt if backwards else dt)
    z = -common.GAP / 2 * (-dt if backwards else dt)
    angle = math.hypot(x, z)
    sinc = math.sin(angle) / angle
    a, b = complex(math.cos(angle), -sinc * z), -1j * sinc * x
    return np.array([[a, b], [b, a.conjugate()]]) @ state


def _run(steps, tuned, iterations, step_width):
    """Return the time at the end of each iteration, and the last fidelity."""
    H0, control, times, _ = common.final_time_case(2, steps)

    def guess(t, args):
        return common.FINAL_GUESS * math.cos(common.GAP * t)

    start, goal = np.eye(2, dtype=complex)[:, :, None]
    if tuned:
        krotov.Objective.type_checking = False
        extra = {
            "propagator": _closed_form,
            "norm": np.linalg.norm,
            "overlap": lambda a, b: complex(np.vdot(a, b)),
            "mu": lambda *_: control.__matmul__,
        }
    else:
        H0, control, start, goal = map(qutip.Qobj, (H0, control, start, goal))
        extra = {"propagator": krotov.propagators.expm}
    marks = [time.perf_counter()]

    def note(tau_vals, **_):
        marks.append(time.perf_counter())
        return abs(tau_vals[0]) ** 2

    result = krotov.optimize_pulses(
        [krotov.Objective(initial_state=start, target=goal, H=[H0, [control, guess]])],
        {guess: {"lambda_a": step_width, "update_shape": 1}},
        times,
        chi_constructor=krotov.functionals.chis_ss,
        info_hook=note,
        check_convergence=lambda r: "done" if r.info_vals[-1] >= common.FINAL_GOAL else None,
        iter_stop=iterations,
        **extra,
    )
    return marks, result.info_vals[-1]


def iteration(steps, tuned):
    return min(np.diff(_run(steps, tuned, 2 if tuned else 1, 1e3)[0])[1:])


def to_goal(steps):
    """The best over a scan of its step width, which is not charged for."""
    runs = [_run(steps, True, 30, width) for width in (1, 3, 10, 30, 100)]
    return min(marks[-1] - marks[0] for marks, reached in runs if reached >= common.FINAL_GOAL)


common.serve(globals())
