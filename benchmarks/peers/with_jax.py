"""Hand-written JAX scans, and dynamiqs. Each figure is the best of several set-ups."""

import math
import time

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize

jax.config.update("jax_enable_x64", True)


def _weights(steps):
    return np.r_[0.5, np.ones(steps - 1), 0.5] / steps


def _v_amplitudes(times, energies):
    p0 = np.abs(1 - 2 * times / common.DURATION)
    return np.sqrt([p0, 1 - p0]).T * np.exp(-1j * np.outer(times, energies))


def _two_level(steps, hoisted, unroll):
    """`hoisted` computes all step matrices before the scan, in vector form."""
    dt, weights = common.DURATION / steps, _weights(steps)
    times = np.linspace(0, common.DURATION, steps + 1)
    bras = _v_amplitudes(times, [0, common.GAP]).conj()

    def matrix(eps):
        x, z = -common.DIPOLE * eps * dt, -common.GAP * dt / 2
        angle = jnp.sqrt(x * x + z * z)
        sinc = jnp.sin(angle) / angle
        return jnp.cos(angle) - 1j * sinc * z, -1j * sinc * x

    def step(psi, inputs):
        item, bra, weight = inputs
        a, b = item if hoisted else matrix(item)
        u, v = a * psi[0] + b * psi[1], b * psi[0] + jnp.conj(a) * psi[1]
        overlap = bra[0] * u + bra[1] * v
        return (u, v), weight * (overlap.real**2 + overlap.imag**2)

    def J(field):
        inputs = matrix(field) if hoisted else field, bras[1:], weights[1:]
        values = jax.lax.scan(step, (1 + 0j, 0j), inputs, unroll=unroll)[1]
        return weights[0] + values.sum() - 0.05 * dt * (field**2).sum()

    return jax.jit(jax.value_and_grad(J))


def _dynamiqs(steps, exact):
    import dynamiqs as dq

    dq.set_precision("double")
    times = np.linspace(0, common.DURATION, steps + 1)
    bras, weights = _v_amplitudes(times, [0, common.GAP]).conj(), _weights(steps)
    H0, control, _, _ = common.final_time_case(2, steps)
    method = dq.method.Expm() if exact else dq.method.Tsit5(max_steps=20 * steps)

    def J(field):
        H = dq.constant(H0) + dq.pwc(times, field, control)
        states = dq.sesolve(H, dq.basis(2, 0), times, method=method, progress_meter=False).states
        overlaps = (bras * states.to_jax()[:, :, 0]).sum(axis=1)
        return weights @ jnp.abs(overlaps) ** 2 - 0.05 * times[1] * (field**2).sum()

    return jax.jit(jax.value_and_grad(J))


def _grid(points, steps, target, recompute):
    dt, weights = common.DURATION / steps, _weights(steps)
    times = np.linspace(0, common.DURATION, steps + 1)
    x = np.linspace(-64, 64, points, endpoint=False)
    kinetic = (2 * np.pi * np.fft.fftfreq(points, x[1] - x[0])) ** 2 / 2
    potential = -1 / np.sqrt(x**2 + 1)
    column = np.fft.ifft(kinetic).real
    H = column[np.subtract.outer(range(points), range(points))] + np.diag(potential)
    energies, kets = (part[..., :2] for part in np.linalg.eigh(H))
    mask = np.cos(np.pi / 2 * np.clip((abs(x) / 64 - 0.8) / 0.2, 0, 1)) ** (1 / 8)
    half, free = np.sqrt(mask) * np.exp(-0.5j * dt * potential), np.exp(-1j * dt * kinetic)
    if target == "occupations":
        path = _v_amplitudes(times, energies).conj()
    else:
        path = common.density_path(times)

    def step(psi, inputs):
        eps, at = inputs
        kick = half * jax.lax.complex(jnp.cos(eps * dt / 2 * x), jnp.sin(eps * dt / 2 * x))
        psi = kick * jnp.fft.ifft(free * jnp.fft.fft(kick * psi))
        if target == "occupations":
            overlap = at @ (kets.T * psi).sum(axis=1)
            return psi, overlap.real**2 + overlap.imag**2
        bump = (10 / np.pi) ** 0.25 * jnp.exp(-10 * (x - at) ** 2)
        return psi, (bump * (psi.real**2 + psi.imag**2)).sum()

    def J(field):
        body = jax.checkpoint(step, prevent_cse=False) if recompute else step
        values = jax.lax.scan(body, kets[:, 0] + 0j, (field, path[1:]))[1]
        return weights[1:] @ values - 1.5 * dt * (field**2).sum()

    return jax.jit(jax.value_and_grad(J))


def _fastest(functions, steps, repeats):
    field = jnp.full(steps, common.GUESS)
    timed = [
        (common.best_time(lambda f=f: jax.block_until_ready(f(field)), repeats), f)
        for f in functions
    ]
    return min(timed, key=lambda pair: pair[0])


def two_level(steps, library):
    if library == "jax":
        setups = [_two_level(steps, h, unroll) for h in (False, True) for unroll in (1, 4)]
    else:
        setups = [_dynamiqs(steps, exact) for exact in (True, False)]
    seconds, function = _fastest(setups, steps, 30 if library == "jax" else 1)
    guess = np.full(steps, common.GUESS)
    return {"iteration": seconds, "to goal": common.lbfgs_seconds(function, guess, common.V_GOAL)}


def grid(points, steps, target):
    # Without recomputation the larger grid would take over 10 GB.
    setups = [True, False] if points <= 512 else [True]
    return _fastest([_grid(points, steps, target, r) for r in setups], steps, 1)[0]


def _surfaces(points, steps, recompute):
    """The potential's 2 by 2 exponential is in closed form, with the constant parts hoisted."""
    x, dt = np.linspace(-8, 24, points, endpoint=False), 0.02
    free = np.exp(-1j * dt * (2 * np.pi * np.fft.fftfreq(points, x[1] - x[0])) ** 2 / 40)
    low, high = (1 - np.exp(-x / 4)) ** 2, (1 - np.exp((1 - x) / 4)) ** 2 + 0.5
    mask = np.cos(np.pi / 2 * np.clip((abs(x - 8) / 16 - 0.8) / 0.2, 0, 1)) ** (1 / 8)
    mean, z = np.sqrt(mask) * np.exp(-0.25j * dt * (low + high)), dt * (low - high) / 4
    bump = np.exp(-x * x)

    def step(psi, eps):
        off = dt / 2 * (0.02 + eps * (1 + x / 10))
        angle = jnp.sqrt(off * off + z * z)
        sinc = jnp.sin(angle) / angle
        a, b = jax.lax.complex(jnp.cos(angle), -sinc * z), -1j * sinc * off

        def kick(psi):
            return mean * jnp.stack([a * psi[0] + b * psi[1], b * psi[0] + a.conj() * psi[1]])

        psi = kick(jnp.fft.ifft(free * jnp.fft.fft(kick(psi))))
        return psi, (bump * (psi[1].real ** 2 + psi[1].imag ** 2)).sum()

    def J(field):
        body = jax.checkpoint(step, prevent_cse=False) if recompute else step
        values = jax.lax.scan(body, np.outer([1, 0j], bump / np.linalg.norm(bump)), field)[1]
        return _weights(steps)[1:] @ values - 0.1 * dt * (field**2).sum()

    return jax.jit(jax.value_and_grad(J))


def surfaces(points, steps):
    return _fastest([_surfaces(points, steps, r) for r in (True, False)], steps, 3)[0]


def _tweezer(unroll, hoisted):
    x, times = np.linspace(-8, 16, 256, endpoint=False), 0.01 * np.arange(0.5, 300)
    free = np.exp(-0.005j * (2 * np.pi * np.fft.fftfreq(256, x[1] - x[0])) ** 2)
    first, last = (np.exp(-(2**0.5) * (x - at) ** 2) + 0j for at in (0, 6))

    def kick(centre):
        angle = 0.25 * jnp.exp(-2 * (x - centre) ** 2 / 25)
        return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))

    def step(psi, item):
        half = item if hoisted else kick(item)
        return half * jnp.fft.ifft(free * jnp.fft.fft(half * psi)), None

    def J(field):
        centres = 2 * times + field
        items = kick(centres[:, None]) if hoisted else centres
        overlap = jnp.vdot(last, jax.lax.scan(step, first, items, unroll=unroll)[0])
        return abs(overlap) ** 2 - 1e-6 * (field**2 / np.sin(np.pi * times / 3) ** 2).sum()

    return jax.jit(jax.value_and_grad(J))


def tweezer():
    return _fastest([_tweezer(u, h) for u in (1, 4) for h in (False, True)], 300, 20)[0]


def gate(system, kets, step):
    """Scan over ``expm``, and over Taylor's series on the kets where the angle allows it."""
    H, controls, _ = common.system(*system)
    field, controls = common.gate_field(controls), np.array(controls)
    H = (
        H
        - np.ptp(values := np.linalg.eigvalsh(H)) / 2 * np.eye(len(H))
        - values[0] * np.eye(len(H))
    )
    angle = step * max(np.linalg.norm(H + np.tensordot(u, controls, 1), 2) for u in field.T)
    parts, start = int(angle / 3) + 1, np.eye(len(H), kets) + 0j
    order = next(k for k in range(1, 60) if (angle / parts) ** k / math.factorial(k) < 1e-16)

    def by_expm(A, psi):
        return jax.scipy.linalg.expm(A, max_squarings=max(1, int(np.log2(angle + 1)) + 4)) @ psi

    def by_series(A, psi):
        for _ in range(parts):
            term = psi
            for k in range(1, order):
                term = A @ term / (k * parts)
                psi = psi + term
        return psi

    def timed(apply):
        def J(field):
            def advance(psi, u):
                return apply(-1j * step * (H + jnp.tensordot(u, controls, 1)), psi), None

            return abs(jnp.vdot(start, jax.lax.scan(advance, start, field.T)[0])) ** 2 / kets**2

        function = jax.jit(jax.value_and_grad(J))
        return common.best_time(lambda: jax.block_until_ready(function(field)), 2)

    return min(map(timed, [by_expm, by_series][: 1 + (parts <= 4)]))


def _timed(J, x):
    function = jax.jit(jax.value_and_grad(J))
    return common.best_time(lambda: jax.block_until_ready(function(x)), 7), float(J(x))


def broadband(phase_only):
    """A scan over all spins at once. Return the time and J."""
    (offsets, scales), phase = common.spins(), common.chirp()
    z, r = np.pi * common.BROADBAND_STEP * offsets, np.pi * common.BROADBAND_STEP * scales

    def J(x):
        def advance(state, field):
            (u, d), w = state, r * (field[0] + 1j * field[1])
            angle = (
                np.hypot(z, r * common.RF)
                if phase_only
                else jnp.sqrt(w.real**2 + w.imag**2 + z * z)
            )
            sinc = jnp.sin(angle) / angle
            a, b = jnp.cos(angle) - 1j * sinc * z, -1j * sinc * w
            return (a * u - b.conj() * d, b * u + a.conj() * d), None

        field = common.RF * jnp.stack([jnp.cos(x), jnp.sin(x)], 1) if phase_only else x
        d = jax.lax.scan(advance, (1 + 0j * z, 0j * z), field)[0][1]
        return 2 * (d.real**2 + d.imag**2).mean() - 1

    return _timed(J, phase if phase_only else common.RF * np.c_[np.cos(phase), np.sin(phase)])


def gate_ensemble(levels):
    """The best of ``expm`` and of a series on the kets, with the members first or last."""
    H, controls, count, field, dt = common.gate_ensemble(levels)
    H = H - np.trace(H, axis1=1, axis2=2)[:, None, None] / levels * np.eye(levels)
    angle = dt * np.linalg.norm(H + np.einsum("jn,mjab->nmab", field, controls), 2, (2, 3)).max()
    order = next(k for k in range(1, 60) if angle**k / math.factorial(k) < 1e-16)
    start = np.eye(levels, count) + 0j * H[..., :count]

    def series(product):
        def apply(A, psi):
            term = psi
            for k in range(1, order):
                term = product(A, term) / k
                psi = psi + term
            return psi

        return apply

    def timed(apply, axes):
        drift = H.transpose(axes)
        own = np.array([c.transpose(axes) for c in controls.swapaxes(0, 1)])

        def J(field):
            def advance(psi, u):
                return apply(-1j * dt * (drift + jnp.tensordot(u, own, 1)), psi), None

            last = jax.lax.scan(advance, start.transpose(axes), field.T)[0].transpose(
                np.argsort(axes)
            )
            return (abs((start * last).sum(axis=(1, 2))) ** 2).mean() / count**2

        return _timed(J, field)

    return min(
        timed(lambda A, psi: jax.scipy.linalg.expm(A, max_squarings=1) @ psi, (0, 1, 2)),
        timed(series(jnp.matmul), (0, 1, 2)),
        timed(series(lambda A, x: sum(A[:, [b]] * x[b] for b in range(levels))), (1, 2, 0)),
    )


def condensate(name):
    """Split steps in which neighbouring half steps in space are one. Return the time and J."""
    (shape, steps), dt = common.CONDENSATES[name], common.CONDENSATE_STEP
    x = np.meshgrid(*(np.linspace(-10, 10, n, endpoint=False) for n in shape), indexing="ij")
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, 20 / n) for n in shape), indexing="ij")
    V, kinetic = sum(one**2 for one in x) / 2, np.exp(-0.5j * dt * sum(one**2 for one in k))
    start = np.exp(-V) / np.linalg.norm(np.exp(-V)) + 0j
    g = common.CONDENSATE_G * np.prod(np.divide(shape, 20))

    def local(psi, force, t):
        angle = t * (V + g * (psi.real**2 + psi.imag**2)) + force * x[0]
        return psi * jax.lax.complex(jnp.cos(angle), -jnp.sin(angle))

    def J(field):
        def advance(psi, inputs):
            return local(jnp.fft.ifftn(kinetic * jnp.fft.fftn(psi)), *inputs), None

        forces = dt * (field + jnp.append(field[1:], 0)) / 2
        times = np.r_[[dt] * (steps - 1), dt / 2]
        last = jax.lax.scan(advance, local(start, dt * field[0] / 2, dt / 2), (forces, times))[0]
        return abs(jnp.vdot(start, last)) ** 2

    return _timed(J, common.condensate_field(steps))


def capped_gate(guess, cap, most_seconds=240):
    """SLSQP with exact derivatives, from the same guess. Compilation is not charged."""
    a, guess = np.diag(np.arange(1, 5) ** 0.5, 1), np.array(guess)
    H, controls = -0.2 * np.pi * a.T @ a.T @ a @ a, np.array([a + a.T, 1j * (a - a.T)])
    dt, bound = 10 / guess.shape[1], 0.4 * np.pi

    def states(x):
        def advance(psi, U):
            return U @ psi, U @ psi

        exponents = -1j * dt * (H + jnp.tensordot(x.reshape(2, -1).T, controls, 1))
        steps = jax.vmap(lambda A: jax.scipy.linalg.expm(A, max_squarings=4))(exponents)
        return jax.lax.scan(advance, np.eye(5, 2) + 0j, steps)[1]

    def error(x):
        last = states(x)[-1]
        return 1 - abs(last[0, 1] + last[1, 0]) ** 2 / 4

    def room(x):
        outside = states(x)[:, 2:]
        return cap - (outside.real**2 + outside.imag**2).sum(axis=(1, 2)) / 2

    x = guess.ravel()
    cost, slack = jax.jit(jax.value_and_grad(error)), jax.jit(room)
    jacobians = [jax.jit(mode(room)) for mode in (jax.jacfwd, jax.jacrev)]
    jacobian = min(jacobians, key=lambda f: common.best_time(lambda: np.array(f(x)), 2))
    jax.block_until_ready((cost(x), slack(x)))
    began = time.perf_counter()

    def stop(_):
        if time.perf_counter() - began > most_seconds:
            raise StopIteration

    found = minimize(
        lambda x: tuple(map(np.array, cost(x))),
        x,
        jac=True,
        method="SLSQP",
        bounds=[(-bound, bound)] * len(x),
        constraints={
            "type": "ineq",
            "fun": lambda x: np.array(slack(x)),
            "jac": lambda x: np.array(jacobian(x)),
        },
        callback=stop,
        options={"ftol": 1e-9, "maxiter": 2000},
    )
    took = time.perf_counter() - began
    return {
        "seconds": took,
        "error": float(found.fun),
        "leakage": float(cap - slack(found.x).min()),
    }


def _smooth_error(name, method):
    """Return the error of a smooth pulse and its gradient, by the weights over their bound."""
    import dynamiqs as dq

    H0, drives, bound, T, kets, goal, c_ops = common.smooth_case(name)
    knots = np.clip(np.arange(-3, common.SPLINES + 1) / (common.SPLINES - 3), 0, 1) * T
    basis = BSpline(knots, np.eye(common.SPLINES), 3)
    taylor = np.array([basis(knots[3:-4], k) / math.factorial(k) for k in range(4)])
    ops, w = (np.array(one) for one in zip(*drives, strict=True))

    def error(x):
        p, q = bound * x.reshape(len(drives), 2, -1).swapaxes(0, 1)
        pieces = taylor @ (p + 1j * q).T

        def H(t):
            k = jnp.clip((t / knots[4]).astype(int), 0, common.SPLINES - 4)
            s, c = t - k * knots[4], pieces[:, k]
            V = jnp.tensordot(
                (c[0] + s * (c[1] + s * (c[2] + s * c[3]))) * jnp.exp(1j * w * t), ops, 1
            )
            return dq.asqarray(H0 + V + V.conj().T)

        rest = {"method": method, "progress_meter": False}
        if c_ops:
            rho = dq.mesolve(dq.timecallable(H), c_ops, kets, np.array([0.0, T]), **rest)
            return 1 - jnp.vdot(goal, rho.final_state.to_jax() @ goal).real
        ends = dq.sesolve(dq.timecallable(H), kets.T[..., None], np.array([0.0, T]), **rest)
        overlap = jnp.vdot(goal.T, ends.final_state.to_jax()[..., 0]) / kets.shape[1]
        return 1 - overlap.real**2 - overlap.imag**2

    return jax.jit(jax.value_and_grad(error))


def smooth(name, most_seconds=120):
    """L-BFGS-B until the goal is reached. Neither compiling nor the choice of solver is charged.

    The solver is the quickest whose value has an error under 1e-5, each at its loosest tolerance.
    """
    import dynamiqs as dq

    dq.set_precision("double")
    _, drives, bound, *_ = common.smooth_case(name)
    guess = np.random.default_rng(0).uniform(-0.2, 0.2, 2 * len(drives) * common.SPLINES)
    exact, timed = _smooth_error(name, dq.method.Dopri8(1e-12, 1e-12, max_steps=10**5)), []
    probe = np.full(len(guess), 0.3) + guess  # A pulse of about the final strength.
    for kind in (dq.method.Tsit5, dq.method.Dopri8):
        for tol in (1e-6, 1e-7, 1e-8, 1e-9):
            function = _smooth_error(name, kind(tol, tol, max_steps=10**4))
            if abs(function(probe)[0] - exact(probe)[0]) < 1e-5:
                took = common.best_time(lambda f=function: jax.block_until_ready(f(probe)))
                timed.append((took, f"{kind.__name__}, {tol:g}", function))
                break
    _, solver, function = min(timed)
    began = time.perf_counter()

    def stop(intermediate_result):
        is_late = time.perf_counter() - began > most_seconds
        if is_late or intermediate_result.fun < 1 - common.SMOOTH_GOAL:
            raise StopIteration

    found = minimize(
        lambda x: tuple(map(np.array, function(x))),
        guess,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1, 1)] * len(guess),
        callback=stop,
        options={"ftol": 0, "gtol": 0, "maxcor": 50},
    )
    seconds = time.perf_counter() - began
    return {"solver": solver, "seconds": seconds, "weights": (bound * found.x).tolist()}


common.serve(globals())
