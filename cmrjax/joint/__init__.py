"""Joint models: a user's NumPyro function, in which `observe` adds marked animals."""
