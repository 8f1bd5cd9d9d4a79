import numpy as np
from numpy.typing import NDArray

SECRET_SIZE: int

class Hasher:
    def __init__(self, secret: bytes) -> None: ...
    def hash(self, cells: NDArray[np.uint8]) -> bytearray: ...
