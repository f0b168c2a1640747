"""The filter_functions package's own infidelity and its derivative."""

import common
import filter_functions as ff
import numpy as np


def noisy_gate(name):
    """Return the time, the value and the gradient. The two calls share what they can."""
    H, controls, field, dt, noise, (omega, S) = common.noisy_gate(name)
    ones, labels = np.ones(field.shape[1]), [f"c{j}" for j in range(len(controls))]

    def evaluate():
        driven = [*zip(controls + 0j, field, labels, strict=True), (H + 0j, ones, "drift")]
        pulse = ff.PulseSequence(driven, [(noise + 0j, ones)], dt * ones)
        pulse.get_control_matrix(omega, cache_intermediates=True)
        value = ff.infidelity(pulse, S, omega)[0]
        return value, ff.gradient.infidelity_derivative(pulse, S, omega, labels)[0].T

    value, gradient = evaluate()
    return common.best_time(evaluate, 5), value, gradient.tolist()


common.serve(globals())
