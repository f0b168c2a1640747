"""Each stage gives a value that can be looked at without the later ones."""

import dataclasses

import numpy as np
import pytest
import qutip
import systems as s

from qutip_tdoct._problem.lower import lower
from qutip_tdoct._problem.read import Arguments, read
from qutip_tdoct._problem.sample import sample

X, Z = qutip.sigmax(), qutip.sigmaz()
GIVEN = Arguments(**s.qubit(H=[Z, [X, "cos(w * t)"], [Z, "u"]], controls=[X, "u"], args={"w": 2}))


def test_read_sets_the_named_terms_apart():
    statement = read(GIVEN)
    assert [op for op, _ in statement.system.H.terms] == [Z, X]
    assert [term.names for group in statement.system.named for term in group.terms] == [{"u"}]
    with pytest.raises(dataclasses.FrozenInstanceError):
        statement.tlist = None


def test_sample_takes_any_times():
    times = np.array([0, 1, 4, 10.0])
    coefficients = sample(read(GIVEN), times).H.coefficients
    np.testing.assert_allclose(coefficients[:, 1], np.cos(2 * s.middles(times)))


def test_lower_gives_a_matrix_for_each_field():
    statement = read(GIVEN)
    dynamics = lower(statement, sample(statement, statement.tlist)).model.dynamics
    assert [qutip.Qobj(matrix) for matrix in dynamics.controls] == [X, Z]
