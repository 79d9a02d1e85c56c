"""All that reads, rewrites or caches a jaxpr."""
