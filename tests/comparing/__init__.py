"""A model whose key and scope ignore case."""
