"""qutip-qtrl's GRAPE, with its exact gradient for unitary dynamics."""

import time

import common
import qutip
from qutip_qtrl import pulseoptim


def _optimiser(levels, steps):
    H0, control, times, guess = common.final_time_case(levels, steps)
    optimiser = pulseoptim.create_pulse_optimizer(
        qutip.Qobj(H0),
        [qutip.Qobj(control)],
        qutip.basis(levels, 0),
        qutip.basis(levels, 1),
        num_tslots=steps,
        evo_time=times[-1],
        dyn_type="UNIT",
        fid_err_targ=1 - common.FINAL_GOAL**0.5,  # Its fidelity is not squared.
        min_grad=0,
        max_wall_time=3600,
        gen_stats=False,
    )
    optimiser.dynamics.initialize_controls(guess[:, None].copy())
    return optimiser, guess


def iteration(levels, steps):
    """Time one value and gradient, which is the least that an iteration takes."""
    optimiser, guess = _optimiser(levels, steps)
    dynamics = optimiser.dynamics

    def evaluate():
        guess[:] *= 1.001  # Or it would answer from its cache.
        dynamics.update_ctrl_amps(guess[:, None].copy())
        dynamics.fid_computer.get_fid_err()
        dynamics.fid_computer.get_fid_err_gradient()

    return common.best_time(evaluate, 2)


def to_goal(steps):
    optimiser, _ = _optimiser(2, steps)
    start = time.perf_counter()
    reached = optimiser.run_optimization().goal_achieved
    return time.perf_counter() - start if reached else float("nan")


common.serve(globals())
