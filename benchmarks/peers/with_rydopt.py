"""RydOpt on the example of its README: a CZ gate from four parameters."""

import contextlib
import io
import time

import common
import jax
import rydopt

jax.config.update("jax_enable_x64", True)
_compiling = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compiling.append(seconds * ("/compile/" in event))
)


def readme():
    """Time the whole call, less what JAX reports for tracing and compiling."""
    gate = rydopt.gates.TwoQubitGate(phi=None, theta=jax.numpy.pi, Vnn=float("inf"), decay=0.0)
    pulses = rydopt.pulses
    ansatz = pulses.SinglePhotonPulseAnsatz(
        detuning_ansatz=pulses.Const(), phase_ansatz=pulses.SinCrab(2)
    )
    guess = pulses.PulseParams(duration=7.0, detuning_params=[0.0], phase_params=[0.0, 0.0])
    for _ in range(2):
        _compiling.clear()
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            result = rydopt.optimization.optimize(gate, ansatz, guess, tol=1e-10)
        took = time.perf_counter() - start
    return {"seconds": took - sum(_compiling), "whole": took, "error": float(result.infidelity)}


common.serve(globals())
