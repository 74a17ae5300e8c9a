"""Writes the JavaScript client's schema and its types, for ``manage.py fieldspace schema``."""
