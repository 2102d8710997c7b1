"""Sampling and optimising a log density. Nothing here knows any ecology.

A density is a pytree that, called on a flat vector, returns a log density. Its arrays are passed to compiled code as
arguments, so densities of one structure and shape share that code.
"""
