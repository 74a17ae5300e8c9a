"""What every endpoint shares on the wire: envelopes, errors, media types and preconditions."""
