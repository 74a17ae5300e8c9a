"""Public videos, and articles that belong to their owners."""
