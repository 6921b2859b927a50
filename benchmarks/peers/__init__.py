"""The methods that the benchmarks compare, and one run of each."""
