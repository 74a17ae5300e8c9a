"""Describes the endpoints for OpenAPI 3.0."""
