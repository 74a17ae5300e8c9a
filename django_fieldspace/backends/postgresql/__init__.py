"""The PostgreSQL backend. Writers run side by side, and are stamped as they commit."""
