"""The client's benchmark still runs. It checks its own rows and edits, and no time is judged here."""

import pytest

from tests.benchmarks import client

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]


def test_benchmark_measures_each_case_in_node_and_chromium(capsys):
    client.main(sizes=(2, 20), loads=1, edits=1)
    _, node, chromium = capsys.readouterr().out.split("\n\n")
    for work in ("First sync", "Reload", "with subscribe()", "with subscribeChanges()", "with snapshot()"):
        assert work in node
        assert work in chromium
    assert "through TanStack DB" in node
