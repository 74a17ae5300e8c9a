"""The commands and the code in docs/gpodder.md, against the example project."""

import json
import re
import subprocess
from dataclasses import fields

import pytest

from django_fieldspace.contrib.gpodder.conf import GpodderSettings
from tests.support.servers import ROOT, required

pytestmark = pytest.mark.slow

GUIDE = (ROOT / "docs" / "gpodder.md").read_text()
DEMO = "http://127.0.0.1:8000"


def test_commands_give_the_replies_shown_and_the_code_runs(server, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    curl = f"{required('curl')} --silent --show-error --fail "
    guide = GUIDE.replace(DEMO, server.url)
    exchanges = re.findall(r"```sh\n(.*?)```(?:\n\n```json\n(.*?)```)?", guide, re.S)
    assert len(exchanges) == 7
    timestamps = {}
    for commands, shown in exchanges:
        for printed, given in timestamps.items():
            commands = commands.replace(f"since={printed}", f"since={given}")
        script = commands.replace("curl ", curl)
        output = subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, timeout=60)
        if not shown:
            assert output == b""
            continue
        expected, reply = json.loads(shown), json.loads(output)
        if "timestamp" in expected:
            timestamps[expected.pop("timestamp")] = reply.pop("timestamp")
        assert reply == expected

    by_the_orm, by_mygpoclient = re.findall(r"```python\n(from .*?)```", guide, re.S)
    assert "https://example.org/announcements.xml" in server.run(by_the_orm + by_mygpoclient)


def test_every_setting_is_listed():
    listed = re.findall(r"^\| `([A-Z_]+)` \|", GUIDE, re.M)
    assert sorted(listed) == sorted(field.name for field in fields(GpodderSettings))
