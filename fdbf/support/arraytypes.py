"""Short names for the NumPy array types used in annotations, and for the casts used in kernels."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

# Casts for kernels, where the result is an ordinary number. An unsigned index spares Numba's check for negatives.
single: Callable[[Any], float] = cast(Any, np.float32)
unsigned: Callable[[Any], int] = cast(Any, np.uintp)
signed: Callable[[Any], int] = cast(Any, np.intp)
