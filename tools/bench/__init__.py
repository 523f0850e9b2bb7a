"""Benchmarks. Each time is a ratio to a peer measured in the same run; none is a test."""
