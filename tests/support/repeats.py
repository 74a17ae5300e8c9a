"""The environment variables with which `make test-repeats` varies a run. Settings modules import this."""

import os

#: What `FAST_PATHS=off` adds to the FIELDSPACE setting of every project that the tests run.
FAST_PATHS_SETTING = {"FAST_PATHS": False} if os.environ.get("FAST_PATHS") == "off" else {}

#: Hypothesis's seed, which is also added to each test parameter called `seed`. With 0, every run is the same.
SEED = int(os.environ.get("SEED") or 0)
