"""Where the core meets JAX: pytrees, tracing, batching and derivatives."""
