"""The ceiling on commits a second for one model: they pass its clock one at a time."""

import re
import subprocess

from tests.benchmarks.rig import SEED
from tests.servers import required


def ceiling(rig):
    rates = {}
    for name, table, more in (
        ("untracked", "site_plain", (", last_modified", ", -1")),
        ("tracked", "site_live", ("", "")),
    ):
        insert = SEED.format(table=table, first=1, last=1, columns=more[0], values=more[1])
        (script := rig.folder / "commit.sql").write_text(insert.replace("md5(n::text)::uuid", "gen_random_uuid()"))
        command = [required("pgbench"), "-n", "-c", "8", "-T", "5", "-M", "prepared", "-f", script, rig.database_url]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        rates[name] = round(float(re.search(r"tps = ([\d.]+)", report)[1]))
    return rates
