"""Small projects that share a database with others, or with a package that has triggers of its own."""
