"""The whole analysis in one call, from Python or from a study file."""
