"""A project with its own user model, no time zone support, and ATOMIC_REQUESTS."""
