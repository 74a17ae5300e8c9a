"""How a first pull scales: `icar_pull` against the example's server, each with a database of its own.

Run `python -m tests.benchmarks.icar_pull [SIZE ...]`. DATABASE_URL chooses PostgreSQL.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.servers import ROOT, Server, example_environment, manage, scratch_database

SIZES = (100_000, 1_000_000)

# Fills the store in SQL, since the pull is what is measured. Each resource is a weighing of about 370 bytes.
SEED = """
import json
from django.db import connection

body = json.dumps({{
    "resourceType": "icarWeightEventResource",
    "location": {{"id": "990000001", "scheme": "fi.herd-id"}},
    "meta": {{"source": "com.example.scale", "sourceId": "#", "modified": "2024-05-01T06:30:00Z"}},
    "animal": {{"id": "FI000010065148-2", "scheme": "fi.animal-id"}},
    "eventDateTime": "2024-05-01T06:29:41Z",
    "weight": {{"measurement": 612.5, "units": "KGM", "method": "LoadCell"}},
}})
with connection.cursor() as cursor:
    cursor.execute(
        '''
        WITH RECURSIVE numbers (n) AS (SELECT {start} UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < {stop}),
        ids (id) AS (SELECT 'weighing-' || (1000000000 + n) FROM numbers)
        INSERT INTO fieldspace_icar_resource (key, scope, store, source_id, resource_type, location, body)
        SELECT %s || id || %s, %s, 'inbox', id, 'icarWeightEventResource', %s, replace(%s, '#', id) FROM ids
        ''',
        ["inbox\\t", "\\ticarWeightEventResource\\tcom.example.scale", "inbox\\t{location}", "{location}", body],
    )
    if connection.vendor == "postgresql":
        cursor.execute("ANALYZE fieldspace_icar_resource")
"""
COUNT = "from django_fieldspace.contrib.icar.models import Resource; print(Resource.objects.count())"


def peak_megabytes(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def measure(source, folder, size):
    """The pull's seconds, and the peak resident megabytes of the puller and of the server."""
    with scratch_database(folder) as target:
        manage(target, "migrate")
        command = [sys.executable, "manage.py", "icar_pull", f"{source.url}/datasets/inbox", "inbox", "-v", "0"]
        start = time.perf_counter()
        puller = subprocess.Popen(command, cwd=ROOT, env=example_environment(target, ICAR_TOKEN=source.token))
        _, status, usage = os.wait4(puller.pid, 0)
        seconds = time.perf_counter() - start
        puller.returncode = status
        assert status == 0
        assert int(manage(target, "shell", "-v", "0", "-c", COUNT).stdout) == size
    return seconds, usage.ru_maxrss / 1024, peak_megabytes(source.process.pid)


def main():
    sizes = sorted({int(argument) for argument in sys.argv[1:]} or SIZES)
    print(f"{'resources':>10}{'seconds':>9}{'per second':>12}{'puller MB':>11}{'server MB':>11}", flush=True)
    with tempfile.TemporaryDirectory() as name, scratch_database(Path(name)) as url:
        folder = Path(name)
        results = []
        with Server(url, folder) as source:
            for start, size in zip([0, *sizes], sizes, strict=False):
                seed = SEED.format(start=start, stop=size, location="fi.herd-id/990000001")
                command = [sys.executable, "manage.py", "shell", "-v", "0", "-c", seed]
                subprocess.run(command, cwd=ROOT, env=example_environment(url), check=True)
                seconds, puller, server = measure(source, folder, size)
                results.append((seconds, puller, server))
                print(f"{size:>10}{seconds:>9.1f}{size / seconds:>12.0f}{puller:>11.1f}{server:>11.1f}", flush=True)
    seconds, puller, server = (last / first for first, last in zip(results[0], results[-1], strict=True))
    print(f"{sizes[-1] / sizes[0]:>9.1f}x{seconds:>8.1f}x{'':>12}{puller:>10.2f}x{server:>10.2f}x")


if __name__ == "__main__":
    main()
