"""Formulas, labels, priors and fixed values: from a flat vector to named probabilities, and back.

A parameter's values lie on a grid with the axes (*its state axes, trap, time, node, unit). An axis along which it does
not vary has size 1. The node axis holds quadrature nodes, or posterior draws, and is absent until values are filled in.
"""
