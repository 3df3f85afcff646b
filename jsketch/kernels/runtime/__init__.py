"""What every kernel stands on: loading, primitives, the FFI, threads and vectors."""
