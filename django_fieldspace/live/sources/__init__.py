"""What a stream can follow."""
