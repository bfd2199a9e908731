"""``Panel``, and the way from a table to one. No input or output."""
