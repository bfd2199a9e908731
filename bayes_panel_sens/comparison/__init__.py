"""Several analyses in one table: ``compare``, ``analyze_each``, and their ``Comparison``."""
