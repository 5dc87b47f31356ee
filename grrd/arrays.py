"""Names for the array types that cross module borders."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float32]

Picture: TypeAlias = NDArray[np.float32]
"""Linear RGB radiance, (height, width, 3), row 0 on top."""

Counts: TypeAlias = NDArray[np.uint8 | np.uint16]
"""Raw sensor values, black level included: (height, width), or (height, width, 3) for `rgb`."""

Sparse: TypeAlias = Any
"""A scipy.sparse CSR array. SciPy ships no types."""
