"""SciPy's BLAS, callable from kernels with the Fortran order of arguments."""

import numpy as np
from scipy.linalg import cython_blas

from relaplace.support.kernels.jit import fortran_routine

LARGE = 48 * 48  # the entries of a product's smaller factor, from which BLAS is the quicker

LOWER, RIGHT = np.uint8(ord("L")), np.uint8(ord("R"))
PLAIN, TRANSPOSED, NON_UNIT = np.uint8(ord("N")), np.uint8(ord("T")), np.uint8(ord("N"))

gemm = fortran_routine(cython_blas, "dgemm")
trsm = fortran_routine(cython_blas, "dtrsm")
