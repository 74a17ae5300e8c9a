"""An app with no models of its own, whose migrations each test writes."""
