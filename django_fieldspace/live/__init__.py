"""State and collections as SSE and WebSocket streams."""
