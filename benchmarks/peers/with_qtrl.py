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
    return common.best_time(lambda: _evaluate(optimiser.dynamics, guess[:, None]), 2)


def to_goal(steps):
    optimiser, _ = _optimiser(2, steps)
    start = time.perf_counter()
    reached = optimiser.run_optimization().goal_achieved
    return time.perf_counter() - start if reached else float("nan")


def gate(system, kets, step):
    """It propagates the whole gate, or with decay the whole map, for any number of kets above 1."""
    H, controls, c_ops = common.system(*system)
    field, (H, *controls) = common.gate_field(controls), map(qutip.Qobj, [H, *controls])
    start = qutip.qeye(H.shape[0]) if kets > 1 else qutip.basis(H.shape[0], 0)
    if c_ops:
        H, start = qutip.liouvillian(H, list(map(qutip.Qobj, c_ops))), qutip.to_super(start)
        controls = list(map(qutip.liouvillian, controls))
    dynamics = pulseoptim.create_pulse_optimizer(
        H,
        controls,
        start,
        start,
        num_tslots=common.GATE_STEPS,
        evo_time=step * common.GATE_STEPS,
        dyn_type="GEN_MAT" if c_ops else "UNIT",
        gen_stats=False,
    ).dynamics
    dynamics.initialize_controls(field.T.copy())
    return common.best_time(lambda: _evaluate(dynamics, field.T), 2)


def _evaluate(dynamics, amplitudes):
    amplitudes *= 1.001  # Or it would answer from its cache.
    dynamics.update_ctrl_amps(amplitudes.copy())
    dynamics.fid_computer.get_fid_err()
    dynamics.fid_computer.get_fid_err_gradient()


common.serve(globals())
