"""Serves a router's viewsets as a Kinto server would, for kinto.js and kinto-http."""
