"""Building blocks of compiled code: Numba's decorators, SIMD operations, BLAS and FFTW."""
