"""Norms of sparse arrays."""

import numpy as np
from scipy.sparse import csr_array


def norm_bound(matrix: csr_array) -> float:
    """Bound the spectral norm of a sparse array, tightly where that is cheap."""
    size = matrix.shape[0]
    if size <= 64 or (size <= 1024 and matrix.nnz > 0.2 * size**2):
        return float(np.linalg.norm(matrix.toarray(), 2))
    magnitude = abs(matrix)
    return float(np.sqrt(magnitude.sum(0).max()) * np.sqrt(magnitude.sum(1).max()))


def centre(matrix: csr_array) -> float:
    """Return about the middle of the real parts of the spectrum; 0 if that would gain little."""
    if matrix.shape[0] <= 64:
        values = np.linalg.eigvalsh((matrix + matrix.conj().T).toarray() / 2)
    else:
        values = matrix.diagonal().real
    middle = (values.min() + values.max()) / 2
    return float(middle) if abs(middle) > 0.02 * np.ptp(values) else 0.0
