"""What the benchmarks minimise."""
