import contextlib


@contextlib.contextmanager
def connected(signal, receiver, sender=None):
    """Connect a receiver for one block. One that stays changes how later tests' rows are written."""
    signal.connect(receiver, sender)
    try:
        yield
    finally:
        signal.disconnect(receiver, sender)
