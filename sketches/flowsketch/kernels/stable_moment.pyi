from flowsketch.kernels.kernel import Kernel

QUANTILES: int

class StableKernel(Kernel): ...
