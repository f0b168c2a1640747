"""The private parts of Numba, the cache that is built on them, and doing without them."""

import os
from pathlib import Path

import pytest
import systems as s
from systems import linux, output, start

from qutip_tdoct._numerics.compiled import numba_private

KERNEL = """
from qutip_tdoct._numerics.compiled.blas import weighted_power as kernel
print(kernel(np.ones(3), np.full(3, 2.0)), kernel(np.ones(3), np.full(3, 1j)), end=" ")
print(sum(kernel.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_a_cache_that_is_raced_for_crossed_or_damaged():
    cold = [start(KERNEL, NUMBA_CACHE_DIR="cache") for _ in range(3)]
    assert [output(process)[:8] for process in cold] == 3 * ["12.0 3.0"]
    assert output(start(KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 2"
    first, second = (path for path in Path("cache").rglob("*") if path.is_file())
    content = first.read_bytes()
    second.write_bytes(content)
    first.write_bytes(content[:-100] + bytes(100))
    assert output(start(KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 0"
    assert output(start(KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 2"


@linux
@pytest.mark.slow
def test_a_full_cache():
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert output(start(limit + KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 0"
    assert not [path for path in Path("cache").rglob("*") if path.is_file()]


def test_none_has_gone():
    assert numba_private.missing() == []


@pytest.mark.slow
def test_plain_compilation_takes_over(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "from numba.core import caching\nhidden = vars(caching).pop('FunctionCache')"
    )
    script = """
import sitecustomize, systems as s
from qutip_tdoct._numerics.compiled import numba_private
sitecustomize.caching.FunctionCache = sitecustomize.hidden  # Numba itself needs it.
print(*numba_private.missing(), s.solve(s.qubit(), max_iter=3).J)
"""
    path = os.pathsep.join([str(tmp_path), str(Path(s.__file__).parent)])
    gone, J = output(start(script, NUMBA_CACHE_DIR="cache", PYTHONPATH=path)).split()
    assert gone == "caching:FunctionCache"
    assert float(J) == pytest.approx(s.solve(s.qubit(), max_iter=3).J, abs=1e-12)
