"""An app whose models are scoped through their parents, and its tests."""
