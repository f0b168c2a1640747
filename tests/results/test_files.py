"""Saving, loading, pickling, and continuing."""

import errno
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

FIXTURE = Path(__file__).parents[1] / "data" / "version-1.npz"


def with_lambdas(**changes):
    e_ops = {"n": qutip.num(2), ("a", 1): lambda t, state: t, 3: qutip.sigmam()}
    return s.qubit(H=[qutip.sigmaz(), lambda t: 0.5 + t / 100], e_ops=e_ops, **changes)


def assert_same(a, b):
    for name in (
        "times",
        "optimized_controls",
        "guess_controls",
        "J",
        "J1",
        "J2",
        "fluence",
        "n_iters",
        "converged",
        "message",
        "stats",
        "e_data",
        "expect",
    ):
        np.testing.assert_equal(getattr(a, name), getattr(b, name), err_msg=name)
    np.testing.assert_equal(vars(a.history), vars(b.history))
    np.testing.assert_equal([vars(t) for t in a.terms], [vars(t) for t in b.terms])
    assert a.final_state == b.final_state and repr(a) == repr(b)


@pytest.mark.parametrize(
    "path", ["run.npz", "run", "a b é.data", Path("sub/../run.npz"), b"run.npz", "~/run.npz"]
)
def test_round_trip(path, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    os.mkdir("sub")
    result = s.solve(with_lambdas(), max_iter=3, store_states=True)
    result.save(path)
    loaded = tdoct.load(path)
    assert_same(loaded, result)
    assert loaded.states == result.states
    assert sorted(os.listdir()) == sorted(["sub", os.path.basename(os.fsdecode(path))])
    loaded.save("again.npz")
    assert_same(tdoct.load("again.npz"), result)
    with np.load("again.npz", allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["optimized_controls"], result.optimized_controls)
    with pytest.raises(RuntimeError, match="continue_from"):
        loaded.replay()


def test_the_version_1_file_opens_whole():
    loaded = tdoct.load(FIXTURE)
    case = s.oscillator(points=32, tlist=np.linspace(0, 2, 11))[1]
    case["e_ops"] = {"x": case["controls"]}
    again = s.solve({**case, "continue_from": loaded}, max_iter=0)
    assert loaded.n_iters == 3 and abs(loaded.J - again.J) < 1e-12
    np.testing.assert_allclose(loaded.e_data["x"], again.e_data["x"], atol=1e-12)
    assert (
        loaded.states[5]
        - s.solve({**case, "continue_from": loaded}, max_iter=0, store_states=True).states[5]
    ).norm() < 1e-12
    assert len(loaded.plot()[1]) == 5 and loaded.plot_occupations()[1].lines
    more, whole = (
        s.solve(c, method="monotonic", max_iter=n)
        for c, n in [({**case, "continue_from": loaded}, 2), (case, 5)]
    )
    np.testing.assert_allclose(more.history.J, whole.history.J, atol=1e-12)


def rewritten(**members):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile("bad.npz", "w") as new:
        for name in old.namelist():
            new.writestr(name, members.get(name.removesuffix(".npy"), old.read(name)))
    return "bad.npz"


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_truncated_and_damaged_files():
    data = FIXTURE.read_bytes()
    flipped = data.replace(np.linspace(0, 2, 11).tobytes(), bytes(88), 1)
    for content in (b"", b"hello", data[:100], data[: len(data) // 2], data[:-10], flipped):
        Path("bad.npz").write_bytes(content)
        with pytest.raises(ValueError, match=r"bad.npz.*truncated or damaged"):
            tdoct.load("bad.npz")
    with pytest.raises(FileNotFoundError, match=r"absent\.npz"):
        tdoct.load("absent.npz")


def test_foreign_newer_and_pickled_files():
    np.savez("other.npz", x=np.arange(3))
    with pytest.raises(ValueError, match="not a qutip_tdoct result"):
        tdoct.load("other.npz")
    with np.load(FIXTURE) as arrays:
        header = json.loads(arrays["header"].tobytes())
    newer = np.frombuffer(json.dumps({**header, "version": 99}).encode(), np.uint8)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        tdoct.load(rewritten(header=npy(newer)))
    with pytest.raises(ValueError, match="holds object"):
        tdoct.load(rewritten(times=npy(np.array([{}], object))))


def test_a_header_that_claims_a_huge_array():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    with pytest.raises(ValueError, match=r"'times' claims 8.0 TB"):
        tdoct.load(rewritten(times=buffer.getvalue()))


@pytest.mark.parametrize("path", ["pulse.csv", "pulse.TXT"])
def test_saving_under_the_name_of_a_table_points_to_save_pulse(path):
    result = s.solve(s.qubit(), max_iter=0)
    with pytest.raises(UserWarning, match=f"{path}.*use save_pulse"):  # Warnings are errors here.
        result.save(path)
    assert tdoct.load(path).J == result.J


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    old = s.solve(s.qubit(), max_iter=1)
    old.save("run.npz")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        s.solve(s.qubit(), max_iter=2).save("run.npz")
    assert tdoct.load("run.npz").J == old.J and os.listdir() == ["run.npz"]


def test_values_that_a_file_cannot_hold_are_named():
    result = s.solve(s.qubit(e_ops={"state": lambda t, state: state}), max_iter=0)
    with pytest.warns(UserWarning, match=r"e_ops\['state'\] are not numbers"):
        result.save("run.npz")


def test_results_and_problems_pickle_with_lambdas():
    result = s.solve(with_lambdas(), max_iter=3, store_states=True)
    H = result.optimized_H
    qutip.qsave(result, "run")
    copy = qutip.qload("run")
    assert_same(copy, result)
    assert copy.states == result.states and copy.optimized_H(3.33) == H(3.33)
    assert pickle.loads(pickle.dumps(H))(3.33) == H(3.33)
    assert (copy.replay().final_state - result.final_state).norm() < 1e-8
    assert copy.time_step_error() == result.time_step_error()
    problem = pickle.loads(pickle.dumps(tdoct.Problem(**{**with_lambdas(), "e_ops": None})))
    assert problem.optimize(options={"max_iter": 3}).J == result.J


def test_a_pickled_result_without_lambdas_keeps_everything():
    result = s.solve(s.hydrogen(steps=400, duration=20), max_iter=1)
    assert pickle.loads(pickle.dumps(result)).time_step_error() == result.time_step_error()


@pytest.mark.parametrize(
    "case",
    [lambda: s.two_level(steps=4000), lambda: s.two_level("step", 800), lambda: s.oscillator()[1]],
)
def test_five_and_five_iterations_through_a_file_equal_ten(case):
    whole = s.solve(case(), method="monotonic", max_iter=10)
    s.solve(case(), method="monotonic", max_iter=5, checkpoint="run.npz")
    rest = s.solve({**case(), "continue_from": "run.npz"}, method="monotonic", max_iter=5)
    assert rest.n_iters == 10 and (np.diff(rest.history.seconds) > 0).all()
    np.testing.assert_array_equal(rest.history.J, whole.history.J)
    np.testing.assert_array_equal(rest.optimized_controls, whole.optimized_controls)


@pytest.mark.parametrize("method", s.METHODS)
def test_continuing_with_any_method(method):
    first = s.solve(s.qubit(), max_iter=2)
    second = s.solve(s.qubit(continue_from=first), method=method)
    s.assert_rises(second)
    np.testing.assert_array_equal(second.history.J[:3], first.history.J)
    assert s.solve(s.qubit(continue_from=second), method=method).converged


def test_the_checkpoint_follows_the_run_and_ends_as_the_result():
    seen = []
    result = s.solve(
        with_lambdas(),
        max_iter=3,
        checkpoint="run.npz",
        callback=lambda _: seen.append(tdoct.load("run.npz")),
    )
    assert [one.J for one in seen] == result.history.J[1:].tolist()
    assert len(seen[0].plot()[1]) == 4 and not seen[0].converged
    assert_same(tdoct.load("run.npz"), result)


@pytest.mark.parametrize("path", ["no/such/folder.npz", "."])
def test_an_unwritable_checkpoint_fails_before_the_run(path):
    with pytest.raises(OSError, match=r"checkpoint.*must be a file that can be written"):
        s.solve(s.qubit(), checkpoint=path, callback=lambda _: pytest.fail("it ran"))


def test_a_full_disk_warns_and_the_run_goes_on(monkeypatch):
    def fill(now):
        if now.iteration == 2:
            monkeypatch.setattr(os, "fsync", full_disk)

    with pytest.warns(UserWarning, match="checkpoint.*No space"):
        result = s.solve(s.qubit(), max_iter=5, checkpoint="run.npz", callback=fill)
    assert result.n_iters == 5 and tdoct.load("run.npz").n_iters == 2


@s.rough
def test_continuing_with_another_penalty_forgets_the_old_damping():
    first = s.solve(s.qubit(alpha=1e-6), method="monotonic", max_iter=30)
    continued = s.solve(s.qubit(continue_from=first), method="monotonic", max_iter=20)
    fresh = s.solve(s.qubit(guess=first.optimized_controls), method="monotonic", max_iter=20)
    np.testing.assert_array_equal(continued.history.J[30:], fresh.history.J)


def test_all_else_is_saved_beside_ragged_values():
    e_ops = {"ragged": lambda t, state: (t, state.full()), "n": qutip.num(2)}
    result = s.solve(s.qubit(e_ops=e_ops), max_iter=1)
    with pytest.raises(UserWarning, match=r"e_ops\['ragged'\]"):  # Warnings are errors here.
        result.save("run.npz")
    np.testing.assert_equal(tdoct.load("run.npz").e_data, {"n": result.e_data["n"]})


def test_all_else_is_saved_when_an_e_op_raises():
    with pytest.raises(ValueError, match="raised") as caught:
        s.solve(s.qubit(e_ops=[lambda t, state: 1 / (t - 10)]))
    with pytest.warns(UserWarning, match="everything but the e_ops"):
        caught.value.result.save("run.npz")
    assert tdoct.load("run.npz").J == caught.value.result.J


@pytest.mark.skipif(os.name != "posix", reason="sets a POSIX mode")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode(mode):
    Path("run.npz").touch()
    os.chmod("run.npz", mode)
    s.solve(s.qubit(), max_iter=0).save("run.npz")
    assert os.stat("run.npz").st_mode & 0o777 == mode


def test_a_damaged_file_gives_the_same_result_or_a_value_error():
    s.solve(with_lambdas(), max_iter=2, store_states=True).save("run.npz")
    good, data, rng = tdoct.load("run.npz"), Path("run.npz").read_bytes(), np.random.default_rng(0)
    headers = [k for k in range(len(data)) if data[k : k + 2] in (b"PK", b"\x93N")]
    refused = 0
    for trial in range(1000):
        bad = bytearray(data[: rng.integers(len(data))] if trial % 10 == 0 else data)
        for _ in range(rng.integers(1, 4) if trial % 10 else 0):
            # Most bytes are numbers, so aim half of the flips at what is parsed.
            near = rng.choice(headers) + rng.integers(100)
            bad[min(near, len(bad) - 1) if trial % 2 else rng.integers(len(bad))] ^= 1 << trial % 8
        Path("bad.npz").write_bytes(bad)
        try:
            loaded = tdoct.load("bad.npz")
        except ValueError as error:
            refused += "bad.npz" in str(error)
        else:
            assert_same(loaded, good)
            assert loaded.states == good.states
    assert 500 < refused < 1000


def of_version_2():
    """A gate on two surfaces, with a parameter and a basis, so that it has most new keys."""
    grid, tlist = tdoct.Grid((-7, 7, 32), mask=0.1), np.linspace(0, 1, 21)
    H = (grid.kinetic() + grid.potential(lambda x: x**2 / 2)) & qutip.qeye(2)
    packet, one = grid.ket(lambda x: np.exp(-(x**2) / 2)), qutip.qeye(32)
    field = tdoct.Control(one & qutip.sigmax(), basis=tdoct.bases.sines(2, tlist), label="drive")
    return {
        "H": [H, [one & qutip.sigmaz(), lambda t, detuning: detuning]],
        "psi0": [packet & qutip.basis(2, k) for k in (0, 1)],
        "tlist": tlist,
        "target": None,
        "final_target": tdoct.follow_gate(qutip.sigmax(), up_to=[qutip.sigmaz()]),
        "controls": [field, tdoct.Parameter("detuning", 0.5)],
        "alpha": 0.1,
        "guess": 1,
    }


def test_the_version_2_file_opens_whole():
    loaded = tdoct.load(FIXTURE.with_name("version-2.npz"))
    again = s.solve({**of_version_2(), "continue_from": loaded}, max_iter=0)
    assert loaded.n_iters == 3 and abs(loaded.J - again.J) < 1e-12 and "drive" in repr(loaded)
    assert loaded.optimized_args == pytest.approx(again.optimized_args)
    assert loaded.step_error == pytest.approx(4.752e-5, rel=1e-3)  # That of its staircase.
    np.testing.assert_array_equal(loaded.waveforms[0][1], loaded.optimized_controls[0])
    np.testing.assert_allclose(loaded.optimized_weights[0], again.optimized_weights[0])
    np.testing.assert_allclose(loaded.terms[0].angles, again.terms[0].angles, atol=1e-6)
    assert len(loaded.plot()[1]) == len(again.plot()[1]) and loaded.plot_gate()[1].collections


def of_version_3():
    """A named field with a slew and a constraint, on an oscillator."""
    a = qutip.destroy(6)
    return {
        "H": [-(a.dag() ** 2) * a**2, [a + a.dag(), "u"]],
        "psi0": qutip.basis(6, 0),
        "tlist": np.linspace(0, 5, 51),
        "target": None,
        "controls": tdoct.Control("u", alpha=1, slew=0.5, label="drive"),
        "constraints": tdoct.Constraint(qutip.basis(6, 1), at_least=0.9, final=True, label="one"),
    }


def of_version_4():
    """Samples behind a line beside a smooth basis, on a grid with an absorber."""
    grid, tlist = tdoct.Grid((-12, 12, 40), absorber=0.3), np.linspace(0, 4, 81)
    line = {"sample_time": 0.5, "response": ([0, 0.2, 1], [0, 1, 0])}
    return {
        "H": grid.kinetic() + grid.potential(lambda x: x**2 / 2),
        "psi0": grid.ket(lambda x: np.exp(-(x**2) / 2)),
        "tlist": tlist,
        "target": None,
        "final_target": grid.ket(lambda x: np.exp(-((x - 1) ** 2) / 2)),
        "controls": [
            tdoct.Control(grid.position(), **line),
            tdoct.Control(grid.momentum(), basis=tdoct.bases.splines(5, tlist)),
        ],
        "alpha": 0.1,
    }


def test_the_version_4_file_opens_whole():
    loaded = tdoct.load(FIXTURE.with_name("version-4.npz"))
    again = s.solve({**of_version_4(), "continue_from": loaded}, max_iter=0)
    times = np.linspace(0, 4, 30)
    assert loaded.converged and abs(loaded.J - again.J) < 1e-12 and len(loaded.waveforms[0][1]) == 8
    np.testing.assert_allclose(loaded.field_at(times), again.field_at(times), atol=1e-10)
    assert loaded.grid_error == pytest.approx(again.grid_error, rel=1e-2)
    assert len(loaded.plot()[1]) == len(again.plot()[1])


def test_the_version_3_file_opens_whole():
    loaded = tdoct.load(FIXTURE.with_name("version-3.npz"))
    again = s.solve({**of_version_3(), "continue_from": loaded}, max_iter=0)
    assert loaded.converged and abs(loaded.J - again.J) < 1e-12 and "Constraint one" in repr(loaded)
    np.testing.assert_allclose(loaded.constraints[0].curve, again.constraints[0].curve, atol=1e-12)
    assert loaded.cutoff_error == pytest.approx(again.cutoff_error, abs=1e-12)
    assert len(loaded.plot()[1]) == len(again.plot()[1])
