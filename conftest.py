import gc
import os
import signal
import sys

# The tests' workers use the cores already, and BLAS's threads would spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import numpy as np
import pytest
import qutip

import qutip_tdoct

matplotlib.use("Agg")
gc.set_threshold(20000)  # Collecting would take a tenth of the time of compiling.
# A script's background job starts with Ctrl-C ignored, and would hand that on to subprocesses.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _notebook(doctest_namespace, tmp_path, monkeypatch):
    """Give the docstring examples the usual imports, and every test a scratch folder."""
    doctest_namespace.update(np=np, qutip=qutip, tdoct=qutip_tdoct)
    monkeypatch.chdir(tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
