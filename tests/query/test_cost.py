"""Lists and patterns cost the sum of the sizes, not their product, and answer as Python would."""

import json
import re
import sys

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from hypothesis import given, settings
from hypothesis import strategies as st

from django_fieldspace.backends.postgresql.operations import LONGEST_LIKE
from django_fieldspace.models.documents import same
from tests.testapp.models import Item

VALUES = [None, True, False, 0, 1, 1.0, -0.0, 2.5, 2**53, 2**53 + 1, "1", "True", "a','b", "", [], {}, [1], [1.0]]
VALUES += [[True], ["a", "b"], ["a','b"], {"a": 1, "b": [2]}, {"b": [2.0], "a": 1}, {"a": True, "b": [2]}]


def found(caller, **query):
    response = caller.get("/api/items", {**query, "_limit": 1000, "_fields": "year"})
    assert response.status_code == 200, response.content
    return {record["year"] for record in response.json()["data"]}


def calls_made_by(work):
    count = 0

    def note(frame, event, argument):
        nonlocal count
        count += 1

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.sqlite
@pytest.mark.parametrize("prefix", ["contains_any", "contains", "in"])
def test_more_values_cost_no_more_for_a_larger_table(ann, prefix):
    def work(elements, values):
        Item.objects.all().hard_delete()
        if prefix == "in":
            Item.objects.bulk_create(Item(extra={"k": -1}) for _ in range(elements // 10))
        else:
            last = range(1000) if prefix == "contains" else []
            Item.objects.create(extra={"k": [-1] * elements + list(last)})
        return calls_made_by(lambda: found(ann, **{f"{prefix}_extra.k": json.dumps(list(range(values)))}))

    work(10, 10)
    on_small = work(100, 1000) - work(100, 10)
    on_large = work(2000, 1000) - work(2000, 10)
    assert on_large < 2 * on_small


def test_lists_compare_as_json_does(ann):
    arrays = [VALUES[start : start + 3] for start in range(len(VALUES))]
    Item.objects.bulk_create(Item(year=year, extra={"k": array, "v": array[0]}) for year, array in enumerate(arrays))

    @settings(max_examples=50)
    @given(st.lists(st.sampled_from(VALUES), min_size=1, max_size=3))
    def check(wanted):
        operand = json.dumps(wanted)
        hits = [[any(same(one, held) for held in array) for one in wanted] for array in arrays]
        assert found(ann, **{"contains_extra.k": operand}) == {n for n, hit in enumerate(hits) if all(hit)}
        assert found(ann, **{"contains_any_extra.k": operand}) == {n for n, hit in enumerate(hits) if any(hit)}
        among = {n for n, array in enumerate(arrays) if any(same(one, array[0]) for one in wanted)}
        assert found(ann, **{"in_extra.v": operand}) == among

    check()


def test_short_and_long_patterns_match_as_python_does(ann):
    pieces = ["a", "A", "É", "%", "_", "\\", ".", "!", "\n", "$", "(?", "[x]^+|{1}-" * (LONGEST_LIKE // 10 + 1)]
    names = ["", "aaa", *pieces, *(left + right for left in pieces for right in pieces), "".join(pieces)]
    Item.objects.bulk_create(Item(year=year, name=name) for year, name in enumerate(names))
    Item.objects.create(year=-1, nick=None, name="z")
    names_by_year = dict(Item.objects.values_list("year", "name"))

    @given(st.lists(st.sampled_from([*pieces, pieces[-1], "*", "*", "*", "*"]), min_size=1, max_size=4).map("".join))
    def check(pattern):
        whole = pattern if "*" in pattern else f"*{pattern}*"
        regex = re.compile(".*".join(map(re.escape, whole.split("*"))), re.IGNORECASE | re.DOTALL)
        expected = {year for year, name in names_by_year.items() if regex.fullmatch(name)}
        assert found(ann, like_name=json.dumps(pattern)) == expected

    check()
    assert found(ann, like_nick="*") == set()


def test_a_long_pattern_does_not_go_to_the_like_that_nothing_interrupts(ann):
    Item.objects.create(year=1, name="a" * 2_000_000)
    Item.objects.create(year=2, name="a" * 2_000_000 + "B")
    with CaptureQueriesContext(connection) as queries:
        assert found(ann, like_name="a" * 998 + "b") == {2}
    assert not [query for query in queries if " LIKE " in query["sql"]]
