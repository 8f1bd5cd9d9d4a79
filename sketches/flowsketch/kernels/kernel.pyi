from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowsketch.kernels.hashing import Hasher
from flowsketch.sketch import Sketch

class Kernel:
    def __init__(self, sketch: Sketch) -> None: ...
    def feed(
        self, hasher: Hasher, keys: NDArray[Any], weights: NDArray[np.int64] | None
    ) -> int: ...
