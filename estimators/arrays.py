"""Array types. Shapes in docstrings use n subjects, J arms, p design columns and B resamples."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
