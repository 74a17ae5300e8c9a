"""Other database sessions, for tests of what happens between transactions."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

from django.db import connection, connections, transaction


def in_parallel(*jobs):
    def run(job):
        try:
            return job()
        finally:
            connections.close_all()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


class Session:
    """A connection on a thread of its own, which the test drives one step at a time."""

    def __enter__(self):
        self._thread, self._open = ThreadPoolExecutor(1), contextlib.ExitStack()
        return self

    def __exit__(self, *exception):
        self.run(lambda: self._open.__exit__(RuntimeError, RuntimeError("roll back"), None))
        self.run(connections.close_all)
        self._thread.shutdown()

    def start(self, job):
        return self._thread.submit(job)

    def run(self, job):
        return self.start(job).result(timeout=20)

    def begin(self):
        self.run(lambda: self._open.enter_context(transaction.atomic()))

    def commit(self):
        return self.start(self._open.close)


def someone_waits():
    with connection.cursor() as cursor:
        cursor.execute("SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()")
        return cursor.fetchone()
