from flowsketch.kernels.kernel import Kernel

class DistinctKernel(Kernel):
    def absorb(self, level: int, samples: bytes) -> None: ...
