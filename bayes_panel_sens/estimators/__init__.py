"""Estimators. Each returns a ``Fit`` that carries its Riesz representer."""
