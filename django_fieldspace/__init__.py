"""Query and sync Django models over one exact change feed."""
