"""A herd register, served as ICAR datasets."""
