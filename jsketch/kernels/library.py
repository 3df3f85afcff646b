"""Keeps old pickles of `KernelStatus`, which name this module, loadable."""

from jsketch.kernels.runtime.library import KernelStatus

__all__ = ["KernelStatus"]
