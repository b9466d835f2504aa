"""Simulated services with known faults, for the demo, tests and benchmarks."""
