"""Pickles of `KernelStatus` name this module."""

from jsketch.kernels.runtime.library import KernelStatus

__all__ = ["KernelStatus"]
