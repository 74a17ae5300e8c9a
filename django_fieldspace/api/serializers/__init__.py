"""What a project's serializer shows, and records made with it."""
