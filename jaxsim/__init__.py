"""Simulation-based estimation on JAX."""
