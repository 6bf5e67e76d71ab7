"""Benchmarks of `least_squares`."""
