"""A project that reads from a replica."""
