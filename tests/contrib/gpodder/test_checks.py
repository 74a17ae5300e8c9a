import pytest
from django.core import checks


def messages():
    return [
        message
        for message in checks.run_checks(databases=[])
        if message.id.startswith(("fieldspace.E7", "fieldspace.W7"))
    ]


def test_valid_settings_pass(configure):
    assert messages() == []
    configure(EXTRA_ACTIONS=["bookmark"], AUTHENTICATION_CLASSES=["rest_framework.authentication.BasicAuthentication"])
    assert messages() == []


@pytest.mark.parametrize(
    ("values", "code", "hint"),
    [
        ({"MAX_UPLOAD_EVENT": 5}, "E701", "Did you mean 'MAX_UPLOAD_EVENTS'?"),
        ({"ZZZ": 5}, "E701", "COOKIE_SECONDS"),
        ({"MAX_INLINE_EVENTS": "5"}, "E702", "whole number"),
        ({"VIOLATIONS_PER_DAY": 0}, "E702", "1 or more"),
        ({"VIOLATION_WINDOW_DAYS": 10**6}, "E702", "366"),
        ({"EXTRA_ACTIONS": "bookmark"}, "E702", "a list"),
        ({"EXTRA_ACTIONS": ["Bookmark"]}, "E702", "lower-case"),
        ({"AUTHENTICATION_CLASSES": ["no.such.Class"]}, "E702", "dotted paths"),
        ({"AUTHENTICATION_CLASSES": []}, "E702", "one or more"),
        ({"VIOLATION_DAYS": 8}, "E703", "VIOLATION_WINDOW_DAYS"),
        ({"AUTHENTICATION_CLASSES": ["rest_framework.authentication.TokenAuthentication"]}, "W701", "Basic"),
    ],
)
def test_mistake_has_an_id_and_a_hint(configure, values, code, hint):
    configure(**values)
    [message] = messages()
    assert message.id == f"fieldspace.{code}"
    assert hint in message.hint


@pytest.mark.parametrize("value", [{"GPODDER": ["x"]}, ["x"]])
def test_section_that_is_no_dict_is_left_to_the_core_check(settings, value):
    settings.FIELDSPACE = value
    assert messages() == []
    assert "fieldspace.E002" in [message.id for message in checks.run_checks(databases=[])]
