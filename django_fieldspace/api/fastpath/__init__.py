"""All that exists only for speed. With ``FAST_PATHS = False`` none of it runs.

Each module says what it buys. ``make bench-fast-paths`` measures that.
"""
