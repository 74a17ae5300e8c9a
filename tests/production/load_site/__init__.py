"""The example, with the test app's notes beside it."""
