"""A gate's value and gradient in a page of NumPy, by diagonalising every step."""

import common
import numpy as np


def value_and_grad(H, controls, field, dt, kets):
    energies, bases = np.linalg.eigh(H + np.einsum("jn,jab->nab", field, controls, optimize=True))
    halves, inside, psi = np.exp(-0.5j * dt * energies), [], kets
    for V, half in zip(bases, halves, strict=True):
        inside.append(V.conj().T @ psi)
        psi = V @ (half[:, None] ** 2 * inside[-1])
    overlap, flat = np.vdot(kets, psi), controls.reshape(len(controls), -1)
    chi, gradient = overlap * kets, []
    for V, E, half, x in zip(bases[::-1], energies[::-1], halves[::-1], inside[::-1], strict=True):
        y = V.conj().T @ chi
        mean = np.outer(half, half) * np.sinc(np.subtract.outer(E, E) * dt / (2 * np.pi))
        gradient.append(2 * dt * (flat @ (V.conj() @ (mean * (y.conj() @ x.T)) @ V.T).ravel()).imag)
        chi = V @ (half[:, None].conj() ** 2 * y)
    return abs(overlap) ** 2 / kets.shape[1] ** 2, np.transpose(gradient[::-1]) / kets.shape[1] ** 2


def gate(system, kets, step):
    H, controls, _ = common.system(*system)
    given = H, np.array(controls), common.gate_field(controls), step, np.eye(len(H), kets) + 0j
    return common.best_time(lambda: value_and_grad(*given))


if __name__ == "__main__":
    common.serve(globals())
