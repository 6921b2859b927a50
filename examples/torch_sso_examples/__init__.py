"""What the examples and the benchmarks share: data readers, loss curves and tables."""
