"""Frees what earlier requests left in reference cycles, before something large is loaded.

Python's collector counts objects and not bytes, so large bodies and pages would pile up.
"""

import gc
import time

#: The wait is bounded, since the other thread's finalizer may need a lock that this one holds.
TRIES = 100
PAUSE_SECONDS = 0.01


def collect() -> None:
    """Run a full collection, waiting for any that another thread has under way.

    ``gc.collect()`` alone would return at once in that case, having freed nothing.
    """
    before = _full_collections()
    for _ in range(TRIES):
        gc.collect()
        if _full_collections() > before:
            return
        time.sleep(PAUSE_SECONDS)


def _full_collections() -> int:
    return int(gc.get_stats()[-1]["collections"])
