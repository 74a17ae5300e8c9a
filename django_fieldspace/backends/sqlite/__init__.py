"""The SQLite backend. There is one writer at a time, so each write is stamped at once."""
