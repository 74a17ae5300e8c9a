"""The example project, with counters and a mount whose scopes need no query."""
