from flowsketch.kernels.kernel import Kernel

class ExactKernel(Kernel):
    def reindex(self) -> None: ...
