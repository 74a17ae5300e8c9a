"""A `migrate` with nothing to apply, as each deployment runs, over every kind of model in the test apps."""

import re

import pytest
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_fieldspace.backends.base import prefixes_in
from django_fieldspace.backends.layout import layout_of, prefix_for
from django_fieldspace.tracking.operations import WATCH
from tests.paths.models import Card
from tests.support.stamping import sql

CHANGES_A_TRIGGER = re.compile(r"\s*(CREATE|DROP)\b[A-Z ]*\b(TRIGGER|FUNCTION)\b")


@pytest.mark.django_db(transaction=True)
def test_it_leaves_every_trigger_and_clock_as_it_was():
    call_command("migrate", verbosity=0)
    clocks = sql("SELECT * FROM fieldspace_clock ORDER BY model")
    with CaptureQueriesContext(connection) as queries:
        call_command("migrate", verbosity=0)
    assert [query["sql"] for query in queries if CHANGES_A_TRIGGER.match(query["sql"])] == []
    assert sql("SELECT * FROM fieldspace_clock ORDER BY model") == clocks


@pytest.mark.parametrize("label", ["a.b", "board.task", "a.log_20240101", "a.deadbeef", "warehouse.stockmovementline"])
def test_a_triggers_name_tells_its_model_whatever_the_label(label):
    prefix = prefix_for(label)
    layout = layout_of(Card, connection)
    own = [f"{prefix}delete", f"{prefix}{layout.links[0].name}_edited"]
    watching = f"{prefix}{layout.watches[0].name}_changed"
    assert prefixes_in([*own, watching]) == {prefix}
    assert WATCH.match(watching)[1] == prefix
    assert not any(WATCH.match(name) for name in own)
