"""Syncs podcast apps: gpodder.net's API 2 and subscription lists, and the draft Events API."""
