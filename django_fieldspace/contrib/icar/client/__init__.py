"""The client side: pulling a remote dataset, and pushing to one."""
