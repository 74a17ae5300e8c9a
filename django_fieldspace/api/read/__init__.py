"""Reads a collection, or one of its records."""
