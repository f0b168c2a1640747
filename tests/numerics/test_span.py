"""Indices into large matrices."""

import numpy as np
from scipy import sparse

from qutip_tdoct._numerics.span import Span
from qutip_tdoct._propagation.kernels.matrices.stores import sparse_store


def test_places_in_a_large_matrix_where_the_default_integer_has_32_bits(monkeypatch):
    size, arange = 70000, np.arange
    matrix = sparse.eye_array(size, format="csr")
    monkeypatch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
    span = Span(1, "matrix")
    span.add_matrix(0, matrix)
    assert span.keys[-1] == size**2 - 1
    assert sparse_store([matrix], 1).places[0].tolist() == list(range(size))
