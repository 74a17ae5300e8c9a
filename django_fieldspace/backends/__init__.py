"""The triggers of each database, and what they have in common."""
