"""TanStack DB's live queries load their own rows, under a generated schema. The cases are in `on-demand.js`."""

import re

import pytest

from tests.support.node import run
from tests.support.servers import Server, manage, required

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

SITE = {"DJANGO_SETTINGS_MODULE": "tests.client.stock.settings"}
PREPARE = """
from django.core.management import call_command
from tests.client.stock.models import Order, Part

call_command("migrate", run_syncdb=True, verbosity=0)
call_command("fieldspace", "schema", "--output", {schema!r})
Part.objects.bulk_create(Part(pk=n, name=f"Part {{n}}") for n in range(1, 1201))
for site, parts in {{"north": range(1, 201), "south": range(201, 204), "depot": range(101, 1201)}}.items():
    Order.objects.bulk_create(Order(site=site, part_id=part) for part in parts)
"""


@pytest.fixture
def stock(project, tmp_path):
    url = f"sqlite:///{tmp_path / 'stock.sqlite3'}"
    manage(url, "shell", "-v", "0", "-c", PREPARE.format(schema=str(project / "stock" / "schema.js")), **SITE)
    with Server(url, tmp_path, **SITE) as server:
        yield server


def test_live_queries_load_on_demand(stock, project):
    output = run(project, required("node"), "--test-reporter=tap", "on-demand.js", SERVER=stock.url)
    assert re.search(r"^# pass [1-9]", output, re.M), output
