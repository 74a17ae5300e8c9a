"""A project that uses the companion packages. `test_packages.py` runs its scenarios."""
