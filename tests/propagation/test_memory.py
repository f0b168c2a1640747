"""The bound on stored trajectories, and states that nobody reads."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize("kind", ["two-level", "open", "grid"])
@s.rough
def test_checkpoints_give_the_same_field(kind, method):
    case, max_memory = {
        "two-level": (s.two_level(steps=1000), 8000),
        "open": (s.qubit(c_ops=[0.2 * qutip.sigmam()]), 2500),
        "grid": (s.oscillator(mask=0.8, final_target=qutip.num(48) / 48)[1], 30000),
    }[kind]
    stored = s.solve(case, method=method, max_iter=6)
    small = s.solve(case, method=method, max_iter=6, max_memory=max_memory)
    assert (stored.stats["trajectory"], small.stats["trajectory"]) == ("stored", "recomputed")
    np.testing.assert_allclose(small.optimized_controls, stored.optimized_controls, 0, 1e-12)
    assert stored.history.sweeps[-1] < small.history.sweeps[-1] <= 2.5 * stored.history.sweeps[-1]


def test_what_cannot_fit_is_refused_with_the_size_that_it_needs():
    case = s.oscillator()[1]
    with pytest.raises(MemoryError, match="max_memory") as caught:
        s.solve(case, max_memory=1000)
    needed = int(re.search(r"at least (\d+) bytes", str(caught.value))[1])
    assert s.solve(case, max_memory=needed, max_iter=1).n_iters == 1
    with pytest.raises(MemoryError):
        s.solve(case, max_memory=needed - 1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.slow
def test_the_papers_size_runs_in_a_small_process():
    script = """
import systems as s
case = s.hydrogen(1024, 80000)
result = s.solve(case, method="monotonic", max_iter=1, max_memory=200e6)
assert result.n_iters == 1 and abs(result.states[40000].norm() - 1) < 0.1
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    prefix = f"import sys; sys.path.insert(0, {s.__file__.removesuffix('systems.py')!r})"
    output = subprocess.check_output([sys.executable, "-c", prefix + script])
    assert 1024 * int(output) < 700e6


@pytest.mark.slow
def test_long_runs_make_states_only_when_they_are_read():
    case = s.oscillator(points=256, tlist=np.linspace(0, 4, 20001))[1]
    result = s.solve(case, max_iter=0)
    x = case["controls"]
    tracemalloc.start()
    picked = [result.states[n] for n in (0, 12345, 12346, -1)] + result.states[7:20:6]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6 and len(result.states) == 20001
    expected = s.solve({**case, "e_ops": x}, max_iter=0).expect[0]
    np.testing.assert_allclose(
        qutip.expect(x, picked), expected[[0, 12345, 12346, -1, 7, 13, 19]], 0, 1e-12
    )
    np.testing.assert_allclose(
        [abs(k.full()[:, 0]) ** 2 @ x.diag() for k in result.states], expected, 0, 1e-12
    )
    with pytest.raises(IndexError):
        result.states[20001]


def test_a_target_too_large_to_sample_is_refused(monkeypatch):
    monkeypatch.setattr("qutip_tdoct._utils.machine.free_bytes", lambda: 1e8)
    grid, case = s.oscillator(points=512, tlist=np.linspace(0, 4, 20001))
    case["target"] = lambda t: grid.ket(lambda x: np.exp(-((x - 9 * np.sin(99 * t)) ** 2)))
    with pytest.raises(MemoryError, match=r"Sampling target.*needs 327.7 MB"):
        tdoct.Problem(**case)
