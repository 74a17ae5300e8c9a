"""The Django project that the benchmark serves: this app, plain DRF and the floor, side by side."""
