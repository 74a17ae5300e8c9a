"""The router's endpoints that serve no collection."""
