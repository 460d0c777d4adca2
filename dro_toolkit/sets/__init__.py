"""Validated data about a random array, one family a file. Sets build no model."""
