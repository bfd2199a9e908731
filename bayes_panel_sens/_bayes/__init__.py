"""Priors, the sampler, and the differences between PyMC's and ArviZ's versions."""
