"""Database triggers that stamp every write, and their installation."""
