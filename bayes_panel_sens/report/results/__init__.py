"""A module for each result, whose class ``Told`` says how that result is told."""
