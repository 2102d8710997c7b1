"""Simulating data, and simulation studies."""
