"""The one descent loop behind every closure-based optimizer."""
