"""Systems in a basis, beside the peers."""

import cases
from harness import iteration_seconds, peer, seconds, table, use_one_core
from peers import common

import qutip_tdoct as tdoct

STEPS = 40000


def row(name, peer_name, ours, theirs, steps):
    return name, peer_name, 1e6 * ours / steps, 1e6 * theirs / steps, theirs / ours


def to_goal(case, reached):
    """Time the whole call, set-up and result included."""
    options = {"callback": reached}
    return min(seconds(lambda: tdoct.optimize_td_target(**case, options=options)) for _ in range(5))


use_one_core()
running, final = cases.two_level(), cases.final_time(2, STEPS, 0.05)
# The two are close, so they take turns, against a drift in the machine's speed.
turns = [
    (iteration_seconds(running, 200), peer("jax", "two_level", STEPS, "jax")) for _ in range(4)
]
ours = min(own for own, _ in turns)
jax = {key: min(other[key] for _, other in turns) for key in turns[0][1]}
dynamiqs = peer("jax", "two_level", 4000, "dynamiqs")
ours_final = min(iteration_seconds(final, 30) for _ in range(20))


def iterations():
    yield row("2 levels, V", "JAX scan", ours, jax["iteration"], STEPS)
    yield row("2 levels, V", "dynamiqs", ours, dynamiqs["iteration"] * STEPS / 4000, STEPS)
    name = "2 levels, final-time"
    yield row(name, "qutip-qtrl", ours_final, peer("qtrl", "iteration", 2, STEPS), STEPS)
    shipped = peer("krotov", "iteration", 4000, False) * STEPS / 4000
    yield row(name, "krotov with Qobj", ours_final, shipped, STEPS)
    yield row(name, "krotov tuned", ours_final, peer("krotov", "iteration", STEPS, True), STEPS)
    for levels in (16, 64):
        own = iteration_seconds(cases.final_time(levels, 1000, 0.05), 20)
        theirs = peer("qtrl", "iteration", levels, 1000)
        yield row(f"{levels} levels, final-time", "qutip-qtrl", own, theirs, 1000)


def goals():
    for name, steps, other in (("JAX scan", STEPS, jax), ("dynamiqs", 4000, dynamiqs)):
        own = to_goal(cases.two_level(steps=steps), lambda now: now.J >= common.V_GOAL)
        goal, theirs = f"V, J = {common.V_GOAL}, {steps} steps", other["to goal"]
        yield goal, f"{name} and L-BFGS-B", own, theirs, theirs / own
    own = to_goal(cases.final_time(2, STEPS, 0), lambda now: now.J1 >= common.FINAL_GOAL)
    for name, label in (("qtrl", "qutip-qtrl"), ("krotov", "krotov tuned")):
        theirs = peer(name, "to_goal", STEPS)
        yield f"final-time, fidelity {common.FINAL_GOAL}", label, own, theirs, theirs / own


table("One iteration", ["case", "peer", "ours, µs a step", "peer's", "ratio"], iterations())
table("Time to a given J", ["goal", "peer", "ours, s", "peer's", "ratio"], goals())
