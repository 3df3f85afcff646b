"""Runs the TPU compiler on the library, with no device. See docs/accelerators.md."""
