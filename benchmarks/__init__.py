"""Benchmarks. Each module is a command, run through scripts/benchmark, that writes a table into docs/."""
