"""SciPy's BLAS and LAPACK, callable from kernels with the Fortran order of arguments."""

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from relaplace.support.jit import fortran_routine

LOWER, LEFT, RIGHT = np.uint8(ord("L")), np.uint8(ord("L")), np.uint8(ord("R"))
PLAIN, TRANSPOSED, NON_UNIT = np.uint8(ord("N")), np.uint8(ord("T")), np.uint8(ord("N"))

gemm = fortran_routine(cython_blas, "dgemm")
gemv = fortran_routine(cython_blas, "dgemv")
symm = fortran_routine(cython_blas, "dsymm")
syrk = fortran_routine(cython_blas, "dsyrk")
trmm = fortran_routine(cython_blas, "dtrmm")
trsm = fortran_routine(cython_blas, "dtrsm")
trsv = fortran_routine(cython_blas, "dtrsv")
lauum = fortran_routine(cython_lapack, "dlauum")
potrf = fortran_routine(cython_lapack, "dpotrf")
trtri = fortran_routine(cython_lapack, "dtrtri")
