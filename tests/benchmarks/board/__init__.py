"""The example project, with counters, mounts that have their own `get_scopes()`, and a way to join a team."""
