"""Likelihoods, state probabilities and simulation, as pure functions of a model's matrices."""
