"""The ``Fit``, and what every estimator shares: targets, preparation and standard errors."""
