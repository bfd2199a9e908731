"""Solvers that take arrays and return arrays. They know nothing of panels."""
