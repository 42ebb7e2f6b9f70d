"""The kinds of array that pass between modules."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame
else:
    DataFrame = "pandas.DataFrame"  # pandas is slow to import, and a fit does not need it

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Indices = NDArray[np.int64]
Ids = NDArray[np.int32]  # of the values in a trace
Nodes = NDArray[np.uint32]  # of a graph, or the places of its terms
Shape = tuple[int, ...]
