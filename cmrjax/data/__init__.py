"""Capture histories and m-arrays: reading, checking, pooling and writing them. No JAX here."""
