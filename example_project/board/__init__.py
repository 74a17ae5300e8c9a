"""A task board for teams: scopes through relations, related data and files."""
