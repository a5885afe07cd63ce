"""Turning a function of plain numbers into vector instructions, and running it over events."""

from cascadespin.reconstruction._kernels.compiler import WIDTH, Kernel, compile_kernel
from cascadespin.reconstruction._kernels.lanes import Real

__all__ = ["WIDTH", "Kernel", "Real", "compile_kernel"]
