"""Ensembles and scans, in this process and in real workers."""

import json
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


def members(kind="dense"):
    if kind == "grid":
        case = s.oscillator(mask=0.3)[1]
        H, x = case["H"], case["controls"]
        return [
            tdoct.Problem(**{**case, "H": [H, [x, lambda t, c=c: (c - 1) * t]], "controls": c * x})
            for c in (0.9, 1, 1.1)
        ]
    return [
        tdoct.Problem(
            **s.qubit(
                H=[qutip.sigmaz(), lambda t, c=c: c / 2 + t / 100],
                controls=c * qutip.sigmax(),
                c_ops=[0.1 * qutip.sigmam()] if c > 1 else None,
                e_ops=[lambda t, state: qutip.expect(qutip.num(2), state)],
                alpha=0.1 * c,
            )
        )
        for c in (0.9, 1, 1.1)
    ]


@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize("kind", ["dense", "grid"])
def test_an_ensemble_reaches_a_stationary_point_of_the_weighted_mean(kind, method):
    problems, weights = members(kind), np.array([1, 2, 5]) / 8
    options = {"method": method, "tol": 1e-13, "max_iter": 5000}
    result = tdoct.optimize_ensemble(problems, weights=[1, 2, 5], options=options)
    s.assert_rises(result)
    values, gradients = zip(
        *(p.value_and_grad(result.optimized_controls) for p in problems), strict=True
    )
    np.testing.assert_allclose([member.J for member in result.members], values, atol=1e-12)
    assert abs(result.J - weights @ values) < 1e-12
    assert abs(result.J1 - weights @ [member.J1 for member in result.members]) < 1e-12
    assert result.converged and abs(np.tensordot(weights, gradients, 1)).max() < 1e-6


def test_an_ensembles_field_is_robust():
    problems = [
        tdoct.Problem(
            **s.qubit(H=c * qutip.sigmaz(), target=None, alpha=1e-4), final_target=qutip.basis(2, 1)
        )
        for c in (0.9, 1, 1.1)
    ]
    nominal = problems[1].optimize().optimized_controls
    assert problems[0].value_and_grad(nominal)[0] < 0.9
    assert min(member.J1 for member in tdoct.optimize_ensemble(problems).members) > 0.999


def test_an_ensemble_saves_plots_continues_and_keeps_to_memory():
    options = {"max_iter": 3, "checkpoint": "run.npz", "max_memory": 9000}
    result = tdoct.optimize_ensemble(members(), options=options)
    loaded = tdoct.load("run.npz")
    assert repr(loaded) == repr(pickle.loads(pickle.dumps(result))) and "member 2" in repr(loaded)
    np.testing.assert_array_equal(loaded.members[2].expect, result.members[2].expect)
    assert len(loaded.plot()[1][0].lines) == 3 + 1 and 0 < result.time_step_error() < 1e-2
    assert (result.members[2].replay().final_state - result.members[2].final_state).norm() < 1e-7
    s.assert_rises(tdoct.optimize_ensemble(members(), continue_from=loaded))


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"tlist": [0, 1]}, {}, r"problems\[1\] differ in tlist"),
        ({"controls": [qutip.sigmax()] * 2}, {}, "number of controls: 1 and 2"),
        ({"controls": tdoct.Control(qutip.sigmax(), bounds=(0, 1))}, {}, "the bounds of"),
        ({"controls": tdoct.Control(qutip.sigmax(), slew=1)}, {}, "the slew of"),
        ({"controls": tdoct.Control(qutip.sigmax(), shape=0.5)}, {}, "the shape of"),
        ({}, {"weights": [1]}, "weights must have one entry for each of the 2"),
        ({}, {"weights": [1, -1]}, "weights must be 0 or more"),
        ({}, {"options": {"map": "threads"}}, "map.*unknown"),
        ({}, {"options": {"map": "loky", "method": "monotonic"}}, "'monotonic'.*cannot take"),
    ],
)
def test_ensemble_refusals(changes, keywords, message):
    problems = [tdoct.Problem(**s.qubit()), tdoct.Problem(**s.qubit(**changes))]
    with pytest.raises(ValueError, match=message):
        tdoct.optimize_ensemble(problems, **keywords)


@pytest.mark.parametrize(
    ("kind", "engine"),
    # A fresh process has most to restore on a grid. Dask and MPI get the dense problems.
    [*product(["dense", "grid"], ["parallel", "threads"]), ("grid", "loky"), ("grid", "spawn")],
)
@pytest.mark.slow
def test_workers_give_the_serial_results(kind, engine):
    problems, options = members(kind), {"max_iter": 5}
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if engine == "threads" else ProcessPoolExecutor(2, spawn) as pool:
        spread = {**options, "map": pool if engine in ("threads", "spawn") else engine}
        results = tdoct.optimize_each(problems, options=spread)
        results.append(tdoct.optimize_ensemble(problems, options=spread))
    expected = [problem.optimize(options=options) for problem in problems]
    expected.append(tdoct.optimize_ensemble(problems, options=options))
    for ours, theirs in zip(results, expected, strict=True):
        np.testing.assert_allclose(ours.optimized_controls, theirs.optimized_controls, 0, 1e-10)
        np.testing.assert_allclose(ours.expect, theirs.expect, 0, 1e-10)
        assert ours.time_step_error() == pytest.approx(theirs.time_step_error())


@pytest.mark.slow
def test_a_dask_client_gives_the_serial_results():
    script = """
import json, distributed, qutip_tdoct as tdoct
from test_many import members

if __name__ == "__main__":
    local = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        options = {"map": client.get_executor(pure=False), "max_iter": 5}
        results = tdoct.optimize_each(members(), options=options)
        results.append(tdoct.optimize_ensemble(members(), options=options))
    print(json.dumps([result.J for result in results]))
"""
    pytest.importorskip("distributed")
    assert_script_gives_the_serial_results(script, [sys.executable])


def assert_script_gives_the_serial_results(script, command, **environment):
    Path("job.py").write_text(script)
    folders = Path(__file__).parents[:2]
    environment = {**os.environ, **environment, "PYTHONPATH": os.pathsep.join(map(str, folders))}
    output = subprocess.check_output([*command, "job.py"], env=environment, timeout=200)
    options = {"max_iter": 5}
    expected = tdoct.optimize_each(members(), options=options)
    expected.append(tdoct.optimize_ensemble(members(), options=options))
    np.testing.assert_allclose(json.loads(output), [result.J for result in expected], 0, 1e-12)


@pytest.mark.slow
def test_problems_are_not_sent_at_each_iteration():
    sizes = []

    class Counting(ProcessPoolExecutor):
        def submit(self, *task):
            sizes.append(len(pickle.dumps(task)))
            return super().submit(*task)

    with Counting(2, multiprocessing.get_context("spawn")) as pool:
        options = {"map": pool, "max_iter": 6}
        result = tdoct.optimize_ensemble(members("grid"), options=options)
    assert result.n_iters == 6 and len(sizes) > 21
    assert sum(size > 2000 for size in sizes) <= 6  # The field alone is 800 bytes.


@pytest.mark.parametrize("engine", ["serial", "parallel"])
@pytest.mark.slow
def test_one_failure_does_not_lose_the_others(engine):
    problems = [tdoct.Problem(**s.qubit(H=factor * qutip.sigmaz())) for factor in (1, 1e3j, 2)]
    with pytest.warns(UserWarning, match=r"runs \[1\] failed"):
        first, failure, last = tdoct.optimize_each(problems, options={"map": engine})
    assert isinstance(failure, ValueError)
    assert (first.J, last.J) == (problems[0].optimize().J, problems[2].optimize().J)


MPI_SCRIPT = """
import json
import qutip_tdoct as tdoct
from test_many import members

if __name__ == "__main__":
    options = {"map": "mpi", "num_cpus": 2, "max_iter": 5}
    results = tdoct.optimize_each(members(), options=options)
    results.append(tdoct.optimize_ensemble(members(), options=options))
    print(json.dumps([result.J for result in results]))
"""


@pytest.mark.slow
def test_mpi_gives_the_serial_results():
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("needs mpiexec")
    # The ranks talk through shared memory, and the launcher over loopback.
    local = {"UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
    launcher = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo", "-n", "3"]
    command = [*launcher, sys.executable, "-m", "mpi4py.futures"]
    assert_script_gives_the_serial_results(MPI_SCRIPT, command, **local)


class Halt(Exception):
    def __init__(self, two, arguments):
        super().__init__(f"{two} {arguments}")


def halt_if_strong(now):
    if now.controls.max() > 5:
        raise Halt("cannot be", "unpickled")


def test_an_exception_that_does_not_unpickle_spoils_only_its_run():
    problems = [tdoct.Problem(**s.qubit(guess=guess, alpha=1e-6)) for guess in (0.1, 50, 0.2)]
    options = {"map": "parallel", "callback": halt_if_strong, "max_iter": 1}
    with pytest.warns(UserWarning, match=r"runs \[1\] failed.*Halt"):
        results = tdoct.optimize_each(problems, options=options)
    assert results[0].n_iters == results[1].result.n_iters == results[2].n_iters == 1


def test_the_papers_scheme_refuses_members_on_unlike_grids():
    problems = []
    for points in (32, 48):
        grid, case = s.oscillator(points=points)
        case.update(target=grid.kinetic(), controls=grid.momentum())
        problems.append(tdoct.Problem(**case))
    with pytest.raises(ValueError, match="grids of one shape"):
        tdoct.optimize_ensemble(problems, options={"method": "monotonic"})
