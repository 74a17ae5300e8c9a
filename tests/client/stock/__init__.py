"""Two collections with integer keys, one of which refers to the other. The example has no such pair."""
