"""A project whose records show related rows. Its triggers on the user table stay out of the other tests."""
