"""What the functions of NumPy and SciPy mean for traced arrays."""

# Importing these fills the tables that a traced array dispatches on.
from relaplace.tape.numpy_api import (  # noqa: F401
    einsum,
    piecewise,
    products,
    reductions,
    special_functions,
    structure,
    ufuncs,
)
from relaplace.tape.numpy_api.matrices import fourier, linalg  # noqa: F401
