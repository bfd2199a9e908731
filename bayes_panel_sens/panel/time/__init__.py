"""Periods and adoption dates: reading them, ordering them, and placing one among the others."""
