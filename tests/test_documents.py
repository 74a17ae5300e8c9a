"""The count of a document's values, which is taken before it is parsed."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from django_fieldspace.models import documents

texts = st.text('\\",:[]{}a', max_size=12)
nested = st.recursive(texts | st.integers() | st.none(), lambda inner: st.lists(inner, max_size=4), max_leaves=12)


def weight(value):
    if not isinstance(value, list):
        return 0
    return 3 + max(len(value) - 1, 0) + sum(map(weight, value))


@pytest.mark.parametrize("piece", [1, 2, 7, 1000])
def test_only_what_is_outside_strings_counts_wherever_the_text_is_cut(settings, monkeypatch, piece):
    monkeypatch.setattr(documents, "PIECE", piece)

    @given(st.lists(nested, max_size=4))
    def check(value):
        settings.FIELDSPACE = {"MAX_JSON_VALUES": weight(value)}
        assert documents.loads(json.dumps(value)) == value
        settings.FIELDSPACE = {"MAX_JSON_VALUES": weight(value) - 1}
        with pytest.raises(documents.OversizedDocument, match="MAX_JSON_VALUES"):
            documents.loads(json.dumps(value))

    check()


def test_a_key_counts_only_when_it_is_new(settings):
    settings.FIELDSPACE = {"MAX_JSON_VALUES": 500}
    assert len(documents.loads(json.dumps([{"same": 0}] * 100))) == 100
    with pytest.raises(documents.OversizedDocument):
        documents.loads(json.dumps([{str(number): 0} for number in range(100)], separators=(",", " : ")))
