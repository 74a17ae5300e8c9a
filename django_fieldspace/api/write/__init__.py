"""Creates, updates and deletes records for a viewset."""
