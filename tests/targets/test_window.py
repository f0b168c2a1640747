"""A window counts for exactly its length."""

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

ONE = qutip.qeye(2)


def J1(target, **changes):
    result = s.solve(s.qubit(target=target, **changes), max_iter=0)
    assert result.step_error < 1e-12
    return result.J1


@pytest.mark.parametrize("exponent", [1, 3])
@pytest.mark.parametrize("window", [(5, 6), (5.03, 6.01), (5.02, 5.07), (None, 0.31), (9.5, 20)])
def test_its_length(window, exponent):
    times = s.uneven_times(np.random.default_rng(0), 40, duration=10)
    length = min(window[1], 10) - (window[0] or 0)
    for tlist in (np.linspace(0, 10, 101), times):
        target = tdoct.Target(ONE, window=window)
        assert J1(target, exponent=exponent, tlist=tlist) == pytest.approx(length / 10, abs=1e-10)


def test_windows_that_meet_overlap_or_nest():
    first, second = (tdoct.Target(ONE, window=w) for w in ((0, 4.03), (4.03, 10)))
    assert J1(first + second, exponent=2) == pytest.approx(1, abs=1e-10)
    assert J1(first + ONE, exponent=2) == pytest.approx(0.403 * 4 + 0.597, abs=1e-10)
    assert J1(tdoct.Target(first, window=(3.01, 8))) == pytest.approx(0.102, abs=1e-10)


def test_a_single_time_has_its_weight_in_the_average():
    assert J1(tdoct.Target(ONE, window=(5, 5))) == pytest.approx(0.01, abs=1e-12)
