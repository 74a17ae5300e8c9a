"""Several requests to one router, in one transaction."""
