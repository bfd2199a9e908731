"""One module for each estimator, and nothing else: ``catalogue`` lists this folder."""
