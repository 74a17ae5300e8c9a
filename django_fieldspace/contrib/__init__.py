"""Optional adapters. Each is an app of its own, and none imports another."""
