"""The package leaves the user's other work alone, and says so where it cannot run."""

import ctypes
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import qutip
import systems as s
from threadpoolctl import threadpool_info

import qutip_tdoct as tdoct
from qutip_tdoct._numerics.compiled import blas


@pytest.mark.slow
def test_qutip_gets_further_data_layers_only_with_a_grid():
    Path("op").write_bytes(pickle.dumps(tdoct.Grid((0, 1, 4)).position()))
    script = """
import pickle, qutip, systems as s
s.solve(s.qubit(H=lambda t: qutip.sigmaz())).plot()
print(len(qutip.data.to.dtypes))
print((2 * pickle.load(open("op", "rb")) + 1).diag()[-1], len(qutip.data.to.dtypes))
"""
    assert s.output(s.start(script, MPLBACKEND="Agg")).split() == ["3", "2.5", "5"]


@pytest.mark.slow
def test_without_the_compiler():
    script = """
import pytest, systems as s
with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT") as caught:
    s.solve(s.qubit())
print(caught.type.__name__)
"""
    assert s.output(s.start(script, NUMBA_DISABLE_JIT="1")) == "RuntimeError"


def whole_gate(n=33):
    rng = np.random.default_rng(0)
    return tdoct.Problem(
        s.hermitian(rng, n),
        [qutip.basis(n, k) for k in range(n)],
        np.linspace(0, 300, 101),
        None,
        s.hermitian(rng, n),
        final_target=tdoct.follow_gate(qutip.rand_unitary(n, seed=2)),
        alpha=1e-3,
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_blas_gets_its_threads_back(pooled):
    def counts():
        return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]

    before, options = counts(), {"max_iter": 3, "num_cpus": 2}
    with ThreadPoolExecutor(2) as pool:
        if pooled:
            tdoct.optimize_each([whole_gate(), whole_gate()], options={**options, "map": pool})
        else:
            assert whole_gate().optimize(options=options).stats["propagator"] == "diagonalisation"
        assert counts() == before != []


@pytest.mark.slow
def test_a_blas_with_64_bit_integers(monkeypatch):
    """NumPy's wheels hold such a library, which stands in for SciPy's."""
    paths = [one["filepath"] for one in threadpool_info() if "openblas64" in one["filepath"]]
    if not (paths and hasattr(library := ctypes.CDLL(paths[0]), "scipy_zgemm_64_")):
        pytest.skip("needs NumPy's own OpenBLAS")

    def address(module, name):
        return ctypes.cast(getattr(library, f"scipy_{name}_64_"), ctypes.c_void_p).value

    field = np.full((1, 100), 0.1)
    J, gradient = whole_gate(8).value_and_grad(field)
    build = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    monkeypatch.setattr("scipy.show_config", lambda mode: build)
    monkeypatch.setattr(blas, "get_cython_function_address", address)
    found = whole_gate(8).value_and_grad(field)
    assert found[0] == pytest.approx(J, abs=1e-12)
    np.testing.assert_allclose(found[1], gradient, atol=1e-12)
