import signal
import sys

import matplotlib
import numpy as np
import pytest
import qutip

import qutip_tdoct

matplotlib.use("Agg")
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
