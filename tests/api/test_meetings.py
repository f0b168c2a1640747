"""Any two features together agree with the plain evaluator, or are refused by name.

A new feature is one more entry of `FEATURES`, and a few lines in the function that builds its part.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
import qutip
import systems as s
from plain import Plain, expect, gate_fidelity

import qutip_tdoct as tdoct
from qutip_tdoct._targets.constraint import Multipliers

pytestmark = pytest.mark.filterwarnings(
    "ignore::qutip_tdoct.AccuracyWarning", "ignore:This problem runs as matrices"
)

# The first of each is the plainest.
FEATURES = {
    "backend": ["dense", "two levels", "long steps", "sparse", "grid", "surfaces"],
    "space": ["plain", "walls", "condensate"],
    "H": ["constant", "string", "coefficient", "array", "QobjEvo", "function", "product"],
    "target": ["ket", "operator", "final", "track", "function_of", "emission", "gate"],
    "window": ["none", "edges", "signal"],
    "exponent": [1, 2],
    "constraint": ["none", "beside", "alone"],
    "control": ["linear", "quadratures", "name", "parameter"],
    "limit": ["none", "bounds", "shape", "band", "fluence", "basis", "beta", "slew", "area"],
    "c_ops": ["none", "constant", "named"],
    "psi0": ["ket", "list", "matrix", "traceless"],
    "problems": ["one", "ensemble", "lanes", "each"],
    "workers": ["serial", "threads", "parallel"],
    "continued": ["no", "from result", "from file"],
}
FEATURES["target"] += ["occupations", "moving_density", "sensitivity", "with names", "factors"]
ON_GRIDS = [("space", "walls"), ("space", "condensate")]
# Each refused pair, and a word of its error.
REFUSED = {
    **{(("backend", "grid"), ("c_ops", one)): "c_ops" for one in ("constant", "named")},
    **{(("target", "emission"), ("window", one)): "window" for one in ("edges", "signal")},
    **{(("target", "final"), ("window", one)): "window" for one in ("edges", "signal")},
    **{(("target", "gate"), ("psi0", one)): "list" for one in ("ket", "matrix", "traceless")},
    **{(("backend", one), ("target", "sensitivity")): "Grid" for one in ("grid", "surfaces")},
    **{(("target", "sensitivity"), ("window", one)): "window" for one in ("edges", "signal")},
    **{(("target", "sensitivity"), ("c_ops", one)): "c_ops" for one in ("constant", "named")},
    **{(("target", "sensitivity"), ("psi0", one)): "psi0" for one in ("matrix", "traceless")},
    (("backend", "grid"), ("psi0", "traceless")): "traceless",
    **{(("space", "condensate"), ("psi0", one)): "one ket" for one in ("list", "matrix")},
    (("exponent", 2), ("psi0", "traceless")): "traceless",
    **{
        (("target", one), ("exponent", 2)): "exponent"
        for one in ("final", "track", "function_of", "emission", "sensitivity")
    },
}
# These cannot be stated. Surfaces with c_ops run as matrices, which would take this test long.
UNSTATED = [
    (("exponent", 2), ("constraint", "alone")),
    *((("backend", one), ("target", "moving_density")) for one in FEATURES["backend"][:4]),
    *((("backend", "surfaces"), ("c_ops", one)) for one in ("constant", "named")),
    *((("target", "moving_density"), ("c_ops", one)) for one in ("constant", "named")),
    (("backend", "surfaces"), ("psi0", "traceless")),
    *product([("backend", one) for one in FEATURES["backend"][:4]], ON_GRIDS),
    *product(ON_GRIDS, [("c_ops", "constant"), ("c_ops", "named"), ("psi0", "traceless")]),
    *product(ON_GRIDS, [("target", "sensitivity")]),
    (("space", "condensate"), ("target", "gate")),
    *((("target", "with names"), ("control", one)) for one in ("linear", "quadratures")),
    (("target", "moving_density"), ("psi0", "traceless")),
    *((("problems", "one"), ("workers", one)) for one in ("threads", "parallel")),
    *((("problems", "each"), ("continued", one)) for one in ("from result", "from file")),
]


def covering():
    """Return few choices in which every other pair occurs, by a seeded greedy search."""
    rng, barred = np.random.default_rng(0), {*REFUSED, *UNSTATED}
    options = [[(key, value) for value in values] for key, values in FEATURES.items()]
    left = dict.fromkeys(p for a, b in combinations(options, 2) for p in product(a, b))
    left, chosen = {pair: None for pair in left if pair not in barred}, []
    while left:
        wanted, tried = dict(next(iter(left))), []
        while len(tried) < 20:
            one = [
                (key, wanted.get(key, rng.choice(np.array(v, object))))
                for key, v in FEATURES.items()
            ]
            if not barred & set(pairs := list(combinations(one, 2))):
                tried.append((sum(pair in left for pair in pairs), pairs, one))
        _, pairs, one = max(tried, key=lambda entry: entry[0])
        left = {pair: None for pair in left if pair not in set(pairs)}
        chosen.append(dict(one))
    return chosen


def system(backend, space, is_closed):
    """Return H0, a moving term A, a term B for names, a control C, and some kets."""
    rng, duration = np.random.default_rng(1), 60 if backend == "long steps" else 2
    out = SimpleNamespace(grid=None, T=None, tlist=np.linspace(0, duration, 13))
    if backend in ("grid", "surfaces"):
        out.grid = grid = tdoct.Grid((-4, 4, 12), walls=space == "walls")
        x, out.T = grid.position(), grid.kinetic()
        out.H0, out.A, out.B, out.C = out.T + x**2 / 2, x, x**2 / 4, grid.potential(np.sin)
        if backend == "surfaces":
            one = qutip.qeye(2)
            out.T, out.H0 = out.T & one, (out.H0 & one) + (x & qutip.sigmaz())
            out.A, out.B, out.C = out.A & one, out.B & qutip.num(2), out.C & qutip.sigmax()
    elif backend == "sparse":
        a = qutip.destroy(26 if is_closed else 6)
        out.H0 = a.dag() * a / 3
        out.A = a + a.dag()
        out.B = a.dag() * a / 9
        out.C = 1j * (a - a.dag())
    else:
        levels = 2 if backend == "two levels" else 4
        out.H0, out.A, out.B, out.C = (s.hermitian(rng, levels) for _ in range(4))
    size, dims = out.H0.shape[0], out.H0.dims[0]
    columns = np.linalg.qr(rng.normal(size=(size, 2 * size)).view(complex))[0].T
    out.kets = [qutip.Qobj(column, dims=[dims, [1]]) for column in columns[:3]]
    return out


def hamiltonian(form, one):
    """Return the terms of H in one of its forms, and the coefficient of A in it."""
    H0, A, tlist = one.H0, one.A, one.tlist
    w = 2 / tlist[-1]

    def f(t, w):
        return np.cos(w * t)

    if form == "constant":
        return [H0], lambda t: 0
    if form == "array":
        return [H0, [A, f(tlist, w)]], qutip.coefficient(f(tlist, w), tlist=tlist)
    terms = {
        "string": lambda: [H0, [A, "cos(w * t)"]],
        "coefficient": lambda: [H0, [A, qutip.coefficient(f, args={"w": 0})]],
        "QobjEvo": lambda: [qutip.QobjEvo([H0, [A, f]], args={"w": 0})],
        "function": lambda: [lambda t, w: H0 + f(t, w) * A],
        "product": lambda: [H0, [qutip.QobjEvo(lambda t: A), f]],
    }
    return terms[form](), lambda t: f(t, w)


def target(kind, one, psi0):
    """Return the target, and its integrand for the plain evaluator."""
    tlist, ket, C, T = one.tlist, one.kets[-1], one.C, one.tlist[-1]

    def mean(op):
        return lambda times, evolution: expect(op, times, evolution).mean(axis=0)

    if kind in ("ket", "final"):
        return ket, mean(ket)
    if kind == "operator":
        op = qutip.QobjEvo([C**2, [ket.proj(), lambda t: t / T]])
        return op, mean(op)
    if kind == "factors":  # On a grid it is a product of functions of position and of momentum.
        op = (one.H0 * C + C * one.H0) ** 2 / 100
        return op, mean(op)
    if kind == "track":
        return tdoct.track(C, tlist / T, tlist), lambda t, e: -((mean(C)(t, e) - t / T) ** 2)
    if kind == "function_of":

        def f(t, p, c):
            return np.mean(np.sin(p + t) * c, axis=0) if len(psi0) > 1 else np.sin(p + t) * c

        def plain(t, e):
            return (np.sin(expect(ket, t, e) + t) * expect(C, t, e)).mean(axis=0)

        return tdoct.function_of(f, ket, C), plain
    if kind == "emission":

        def power(t, e):
            spectrum = np.fft.rfft(np.sin(np.pi * t / T) ** 2 * expect(C, t, e))
            return np.mean(np.fft.irfft(spectrum * np.isin(range(7), (1, 2)), len(t)) ** 2)

        return tdoct.emission(C, (3 / T, 14 / T)), power
    if kind == "gate":
        U = qutip.gates.rx(1.0) * qutip.gates.rz(0.4)
        return tdoct.follow_gate(U), lambda t, e: gate_fidelity(U, psi0, e)
    if kind == "with names":
        return [
            C**2,
            [ket.proj(), "u**2 * t"],
        ], lambda u: lambda t, e: mean(C**2)(t, e) + u**2 * t * mean(ket)(t, e)
    if kind == "sensitivity":
        return tdoct.sensitivity(one.A / T), None  # The twin needs the steps themselves.
    if kind == "occupations":
        given = tdoct.occupations(one.H0, {0: 1 - tlist / T, 1: tlist / T}, tlist)
        return given, mean(given)
    given = tdoct.moving_density(one.grid, tlist / T, tlist, sigma=0.5)

    def gaussian(t):
        values = (0.5 / np.pi) ** 0.25 * np.exp(-0.5 * (one.grid.coords[0] - t / T) ** 2)
        return qutip.qdiags(values.repeat(ket.shape[0] // 12), 0, dims=C.dims)

    return given, mean(gaussian)


def limit(kind, tlist):
    """Return the keywords of a Control, its penalty, and how far a field is outside it."""
    dt, shape = tlist[1], np.sin(np.pi * s.middles(tlist) / tlist[-1])
    basis = np.array([shape, shape**2, np.ones(12)])
    keywords, excess = {
        "none": ({}, lambda u: 0),
        "bounds": ({"bounds": (-0.1, 0.2)}, lambda u: max(u.max() - 0.2, -0.1 - u.min())),
        "shape": ({"shape": shape}, lambda u: 0),
        "band": ({"band": (0, 7 / tlist[-1])}, lambda u: abs(np.fft.rfft(u)[2:]).max()),
        "fluence": ({"fluence": 0.3}, lambda u: abs(u @ u * dt - 0.3)),
        "basis": ({"basis": basis}, lambda u: abs(u - u @ np.linalg.pinv(basis) @ basis).max()),
        "beta": ({"beta": 0.01}, lambda u: 0),
        "slew": ({"slew": 0.1 / dt, "ends": (0, None)}, lambda u: abs(np.diff(u)).max() - 0.1),
        "area": ({"area": 0.1, "bounds": (-shape, 1)}, lambda u: abs(u.sum() * dt - 0.1)),
    }[kind]

    def penalty(u):
        power = (u**2 / keywords.get("shape", 1)).sum() * dt * (kind != "fluence")
        return 0.02 * power + keywords.get("beta", 0) * (np.diff(u) ** 2).sum() / dt

    return keywords, penalty, excess


def build(choice, strength=1.0):
    """Return the problem, its plain twin, and how far a field is outside its limits."""
    is_closed = choice["c_ops"] == "none" and choice["psi0"] != "traceless"
    one, kind = system(choice["backend"], choice["space"], is_closed), choice["control"]
    H, f = hamiltonian(choice["H"], one)
    keywords, penalty, excess = limit(choice["limit"], one.tlist)
    kets, C, B = one.kets[:2], strength * one.C, one.B
    psi0 = {"ket": kets[:1], "list": kets, "matrix": [0.3 * kets[0].proj() + 0.7 * kets[1].proj()]}
    psi0["traceless"] = [2 * (kets[0] * kets[1].dag() + kets[1] * kets[0].dag())]
    psi0, linear = psi0[choice["psi0"]], [C, B] if kind == "quadratures" else [C] * (kind != "name")

    def named(t, u):
        return strength * np.sin(u + t) if kind in ("name", "parameter") else 0

    controls = [tdoct.Control(op, **keywords) for op in linear or ["u"]]
    if kind == "quadratures":
        controls = tdoct.quadratures((C - 1j * B) / 2, **keywords) if one.grid is None else controls
    if g := 3.0 * (choice["space"] == "condensate"):
        term = one.grid.interaction(g)
        H.append(term & qutip.qeye(2) if choice["backend"] == "surfaces" else term)
    if kind in ("name", "parameter"):
        H.append([B, named])
    controls += [tdoct.Parameter("u", 0.3, alpha=0.1)] * (kind == "parameter")
    controls += [tdoct.Parameter("rate", 0.2, bounds=(0.1, 1))] * (choice["c_ops"] == "named")
    jump = kets[0] * kets[1].dag()
    c_ops = {"none": [], "constant": [0.3 * jump], "named": [[jump, "sqrt(rate)"]]}[choice["c_ops"]]

    def parts(t, fields, args):
        rest = one.H0 + f(t) * one.A + named(t, args.get("u", fields[0])) * B
        terms = [float(u) * op for u, op in zip(fields, linear, strict=False)]
        if one.grid is None:
            return [sum(terms, rest)]
        outer = terms[:1] if choice["backend"] == "surfaces" else []
        return [*outer, sum(terms[len(outer) :], rest - one.T), one.T]

    def jumps(t, fields, args):
        return [args["rate"] ** 0.5 * jump] if "rate" in args else c_ops

    T, final = one.tlist[-1], choice["target"] == "final"
    window = {"none": None, "edges": (0.21 * T, 0.75 * T), "signal": lambda t: 1 - t / T}[
        choice["window"]
    ]
    given, integrand = target(choice["target"], one, psi0)
    given = tdoct.Target(given, window=window)
    role = choice["constraint"]
    constraint = tdoct.Constraint(given, at_most=-0.001, final=final)
    given = None if role == "alone" else given
    problem = tdoct.Problem(
        H,
        psi0 if choice["psi0"] == "list" else psi0[0],
        one.tlist,
        None if final else given,
        controls,
        final_target=given if final else None,
        alpha=None if choice["limit"] == "fluence" else 0.02,
        guess=0.1,
        exponent=choice["exponent"],
        c_ops=c_ops,
        args={"w": 2 / T},
        constraints=None if role == "none" else constraint,
    )

    def price(fields, args):
        return sum(map(penalty, fields)) + 0.1 * args.get("u", 0) ** 2

    twin = Plain(
        parts,
        jumps,
        psi0,
        one.tlist,
        integrand,
        final,
        window,
        choice["exponent"],
        price,
        role != "alone",
        one.A / T if choice["target"] == "sensitivity" else None,
        choice["target"] == "with names",
        g * 12 / 8,
    )
    return problem, twin, excess


def optimise(choice, problems):
    """Return each result, and the weights with which the problems count in it."""
    workers, earlier, copies = choice["workers"], {}, 1 + (choice["problems"] == "lanes")
    with ThreadPoolExecutor(2) as pool:
        options = {"max_iter": 2, "map": pool if workers == "threads" else workers}
        if choice["problems"] == "each":
            return zip(tdoct.optimize_each(problems, options=options), np.eye(2), strict=True)
        for _ in range(1 + (choice["continued"] != "no")):
            if choice["problems"] == "one":
                result = problems[0].optimize(options={"max_iter": 2}, **earlier)
            else:
                result = tdoct.optimize_ensemble(
                    problems * copies, weights=[1, 3] * copies, options=options, **earlier
                )
            result.save("run.npz")
            earlier = {"continue_from": "run.npz" if choice["continued"] == "from file" else result}
    return [(result, [0.25, 0.75] if result.members else [1])]


def name(choice):
    return "-".join(map(str, choice.values()))


@pytest.mark.parametrize("choice", covering(), ids=name)
def test_a_meeting(choice):
    problem, twin, excess = build(choice)
    rng = np.random.default_rng(0)
    field, change = 0.3 * rng.normal(size=(2, *problem.guess_controls.shape))
    args = {"u": 0.4} if choice["control"] == "parameter" else {}
    args.update({"rate": 0.3} if choice["c_ops"] == "named" else {})
    J, gradient, by_args = problem.value_and_grad(field, args)
    assert pytest.approx(twin.J(field, args), abs=1e-10) == J
    up, down = (
        twin.J(field + h * change, {key: x + h for key, x in args.items()}) for h in (1e-6, -1e-6)
    )
    slope = (gradient * change).sum() + sum(by_args.values())
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-8)

    problems, twins = [problem], [twin]
    if choice["problems"] != "one":
        problems, twins, _ = zip((problem, twin, None), build(choice, 1.2), strict=True)
    for result, weights in optimise(choice, problems):
        fields, args = result.optimized_controls, result.optimized_args
        values = [one.J(fields, args) if w else 0 for w, one in zip(weights, twins, strict=True)]
        assert pytest.approx(np.dot(weights, values), abs=1e-10) == result.J
        assert max(map(excess, fields)) < 1e-12
        assert result.constraints or np.diff(result.history.J).min() > -1e-12
        for constraint in result.constraints:
            worst = max(
                one.highest(fields, args) for w, one in zip(weights, twins, strict=True) if w
            )
            assert constraint.value == pytest.approx(worst, abs=1e-10)


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: name(dict(pair)))
def test_a_refusal(pair):
    plainest = {key: values[0] for key, values in FEATURES.items()}
    plainest["backend"] = "grid" if set(pair) & set(ON_GRIDS) else "dense"
    with pytest.raises(ValueError, match=REFUSED[pair]):
        build({**plainest, **dict(pair)})


@pytest.mark.parametrize("kind", FEATURES["target"])
def test_the_gradient_of_a_constraint(kind):
    """It is that of the augmented Lagrangian, which the methods alone see."""
    choice = {key: values[0] for key, values in FEATURES.items()}
    backend = "dense" if kind == "sensitivity" else "grid"
    choice.update(backend=backend, target=kind, psi0="list", constraint="beside")
    choice["control"] = "name" if kind == "with names" else "linear"
    choice["window"] = "none" if kind in ("final", "emission", "sensitivity") else "edges"
    plain = build(choice)[0]._landscape
    rng = np.random.default_rng(0)
    field, change = 0.3 * rng.normal(size=(2, 1, 12))
    count = len(plain.objective.inequalities(plain.evaluate(field).measured)[0][1])
    landscape = plain.with_multipliers([Multipliers(9 + rng.random(count), 2.0, 0.7)], 1.0)
    up, down = (landscape.evaluate(field + h * change).J for h in (1e-6, -1e-6))
    gradient = landscape.gradient(landscape.evaluate(field))
    assert (gradient * change).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5)
