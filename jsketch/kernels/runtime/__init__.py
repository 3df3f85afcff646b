"""The code that all kernels share: loading, primitives, the FFI, threads and SIMD vectors."""
