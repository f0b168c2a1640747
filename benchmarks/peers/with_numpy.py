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


def broadband(phase_only):
    """All spins at once, by Cayley and Klein's parameters. Return the time and J."""
    offsets, scales = common.spins()
    z, r = np.pi * common.BROADBAND_STEP * offsets, np.pi * common.BROADBAND_STEP * scales

    def states(a, b):
        u, d = np.ones((len(b) + 1, len(z)), complex), np.zeros((len(b) + 1, len(z)), complex)
        for n in range(len(b)):
            u[n + 1], d[n + 1] = a[n] * u[n] - b[n].conj() * d[n], b[n] * u[n] + a[n].conj() * d[n]
        return u, d

    def by_phase(phase):
        angle = np.hypot(z, r * common.RF)
        a, sinc = np.cos(angle) - 1j * z * np.sin(angle) / angle, np.sin(angle) / angle
        b = -1j * r * common.RF * sinc * np.exp(1j * phase)[:, None]
        u, d = states([a] * len(b), b)
        x, y, gradient = 0 * z, 2 * d[-1].conj(), np.zeros(len(b))
        for n in reversed(range(len(b))):
            gradient[n] = -2 * (x * b[n].conj() * d[n] + y * b[n] * u[n]).imag.mean()
            x, y = x * a + y * b[n], y * a.conj() - x * b[n].conj()
        return 2 * (abs(d[-1]) ** 2).mean() - 1, gradient

    def by_quadratures(field):
        w = field[:, None] * r
        square = w.real**2 + w.imag**2 + z * z
        cos, sinc = np.cos(angle := np.sqrt(square)), np.sin(angle) / angle
        a, b, bend = cos - 1j * z * sinc, -1j * w * sinc, (cos - sinc) / square
        u, d = states(a, b)
        x, y = np.zeros((2, *u.shape), complex)
        y[-1] = 2 * d[-1].conj()
        for n in reversed(range(len(b))):
            x[n], y[n] = (
                x[n + 1] * a[n] + y[n + 1] * b[n],
                y[n + 1] * a[n].conj() - x[n + 1] * b[n].conj(),
            )
        by_a = x[1:] * u[:-1] + (y[1:] * d[:-1]).conj()
        by_b = y[1:] * u[:-1] - (x[1:] * d[:-1]).conj()
        radial = (by_a * (-sinc - 1j * z * bend) - 1j * by_b * w * bend).real
        return 2 * (abs(d[-1]) ** 2).mean() - 1, 2 * (
            radial * w + 1j * sinc * by_b.conj()
        ) @ r / len(z)

    phase = common.chirp()
    function, x = (
        (by_phase, phase) if phase_only else (by_quadratures, common.RF * np.exp(1j * phase))
    )
    return common.best_time(lambda: function(x), 7), function(x)[0]


def gate_ensemble(levels):
    """Diagonalise all members' steps in one call. Return the time and J."""
    H, controls, count, field, dt = common.gate_ensemble(levels)
    kets = np.eye(levels, count) + 0j

    def evaluate():
        E, V = np.linalg.eigh(H + np.einsum("jn,mjab->nmab", field, controls, optimize=True))
        half, inverse = np.exp(-0.5j * dt * E), V.conj().swapaxes(2, 3)
        steps, psi = (V * half[..., None, :] ** 2) @ inverse, [kets + 0 * H[..., :count]]
        for U in steps:
            psi.append(U @ psi[-1])
        overlaps = np.einsum("ak,mak->m", kets, psi[-1]) / count
        chi = [overlaps[:, None, None] * kets / count]
        for U in steps[:0:-1].conj().swapaxes(2, 3):
            chi.append(U @ chi[-1])
        outer = (inverse @ np.array(chi[::-1])).conj() @ (inverse @ np.array(psi[:-1])).swapaxes(
            2, 3
        )
        gaps = (E[..., None] - E[..., None, :]) * dt / (2 * np.pi)
        inner = V.conj() @ (half[..., None] * half[..., None, :] * np.sinc(gaps) * outer)
        slopes = np.einsum("mjab,nmab->jn", controls, inner @ V.swapaxes(2, 3), optimize=True)
        return (abs(overlaps) ** 2).mean(), 2 * dt * slopes.imag / len(H)

    return common.best_time(evaluate, 5), evaluate()[0]


if __name__ == "__main__":
    common.serve(globals())
