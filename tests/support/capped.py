"""A real server under a memory cap, and another user whose requests must go on meanwhile."""

import contextlib
import resource
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.servers import Server, scratch_database, wait_until

MEGABYTE = 1024 * 1024
#: The cap counts address space. Left alone, glibc keeps some for each thread's arena, and by chance
#: up to 200 MB of large blocks that have been freed.
ALLOCATOR = {"MALLOC_ARENA_MAX": "2", "MALLOC_MMAP_THRESHOLD_": str(MEGABYTE)}


class CappedServer(Server):
    """It can take `megabytes` more than it had once started. Past that, Python raises MemoryError."""

    def __init__(self, database_url, folder, megabytes=500, **environment):
        super().__init__(database_url, folder, **ALLOCATOR | environment)
        self.megabytes = megabytes

    def start(self):
        super().start()
        cap = (self._status("VmData") + self.megabytes) * MEGABYTE
        resource.prlimit(self.process.pid, resource.RLIMIT_DATA, (cap, cap))
        return self

    def peak_megabytes(self):
        """The most that has been resident."""
        return self._status("VmHWM")

    def assert_unharmed(self):
        log = self.log.read_text()
        assert self.process.poll() is None, log
        assert "MemoryError" not in log
        assert "can't start new thread" not in log

    def _status(self, name):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition(f"{name}:")[2].split()[0]) // 1024


@contextlib.contextmanager
def capped_server(folder, **options):
    """With a database of its own."""
    with scratch_database(folder) as url, CappedServer(url, folder, **options) as server:
        yield server


class Bystander:
    """Writes and reads before, during and after the block. Any refusal or error fails it, also a 503."""

    def __init__(self, server, user="demo2"):
        self.server = server
        self.user = user
        self.rounds = 0
        self.stop = threading.Event()

    def __enter__(self):
        self.pool = ThreadPoolExecutor(1)
        self.job = self.pool.submit(self._repeat)
        self.progress()
        return self

    def __exit__(self, kind, *details):
        try:
            if kind is None:
                self.progress()
                self.server.assert_unharmed()
        finally:
            self.stop.set()
            self.pool.shutdown()

    def progress(self):
        """Wait for a whole round that begins after this call."""
        target = self.rounds + 2
        wait_until(lambda: self.rounds >= target or self.job.done(), 60, "the bystander")
        if self.job.done() and (error := self.job.exception()):
            error.add_note(f"The server's log ends:\n{self.server.log.read_text()[-3000:]}")
            raise error

    def round(self, client):
        url = f"/api/articles/{uuid.uuid4()}"
        written = client.put(url, json={"data": {"title": "x"}})
        assert written.status_code == 201, written.text
        assert client.get(url).json()["data"]["title"] == "x"

    def _repeat(self):
        with self.server.client(self.user) as client:
            while not self.stop.wait(0.02):
                self.round(client)
                self.rounds += 1
