"""Standard errors and resampling, and what they need of an estimator."""
