"""The effect's posterior, which allows for selection."""
