"""Syncs several collections under one cursor, up to one snapshot of the database."""
