"""Each stage gives a value that can be looked at without the later ones."""

import dataclasses

import numpy as np
import pytest
import qutip
import systems as s

from qutip_tdoct._problem.discretise import discretise
from qutip_tdoct._problem.statement import read

X, Z = qutip.sigmax(), qutip.sigmaz()
GIVEN = s.qubit(H=[Z, [X, "cos(w * t)"], [Z, "u"]], controls=[X, "u"], args={"w": 2})


def test_read_sets_the_named_terms_apart():
    statement = read(**GIVEN)
    assert [op for op, _ in statement.H.terms] == [Z, X]
    assert [term.names for group in statement.named for term in group.terms] == [{"u"}]
    with pytest.raises(dataclasses.FrozenInstanceError):
        statement.tlist = None


def test_discretise_takes_finer_times():
    statement = read(**GIVEN)
    times = np.sort(np.append(statement.tlist, statement.tlist[:-1] + 0.01))
    coefficients = discretise(statement, times).H.coefficients
    np.testing.assert_allclose(coefficients[:, 1], np.cos(2 * s.middles(times)))


def test_discretise_gives_a_matrix_for_each_field():
    dynamics = discretise(read(**GIVEN)).system.dynamics
    assert [qutip.Qobj(matrix) for matrix in dynamics.controls] == [X, Z]
