"""Syncs what podcast apps did with episodes: the gpodder Events API, and the episode actions of API 2."""
