"""A sum over the time grid that NumPy would take several passes for."""

from .._base import Array
from .jit import kernel

_BLOCK = 256  # Summing by blocks keeps the rounding small.


@kernel
def weighted_power(weights: Array, values: Array) -> float:
    """Return the sum of ``weights * abs(values)**2``."""
    total = 0.0
    for start in range(0, len(values), _BLOCK):
        w, z = weights[start : start + _BLOCK], values[start : start + _BLOCK]
        part = 0.0
        for i in range(len(z)):
            part += w[i] * (z[i].real * z[i].real + z[i].imag * z[i].imag)
        total += part
    return total
