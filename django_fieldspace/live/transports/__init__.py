"""What carries a stream to its client."""
