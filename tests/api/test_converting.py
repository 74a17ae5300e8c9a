"""A column converted at once is what DRF makes of each of its values."""

import datetime
import zoneinfo

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rest_framework import serializers

from django_fieldspace.api.fastpath import columns

ZONES = [
    datetime.UTC,
    datetime.timezone(datetime.timedelta(minutes=-1)),
    datetime.timezone(datetime.timedelta(seconds=95)),
    *map(zoneinfo.ZoneInfo, ["UTC", "Europe/London", "Europe/Amsterdam", "America/St_Johns", "Africa/Monrovia"]),
]
naive_times = st.datetimes(datetime.datetime(2, 1, 1), datetime.datetime(9998, 1, 1)) | st.datetimes(
    datetime.datetime(1930, 1, 1), datetime.datetime(2040, 1, 1)
)


def one_by_one(field, values):
    return [None if value is None else field.to_representation(value) for value in values]


@pytest.mark.parametrize("zone", ZONES, ids=str)
@given(st.lists(st.none() | naive_times, max_size=4), st.sampled_from(ZONES))
@example([datetime.datetime(2020, 1, 1, microsecond=10**digits) for digits in range(6)], datetime.UTC)
@example([datetime.datetime(2020, 10, 25, hour, 30) for hour in range(3)], datetime.UTC)
def test_times_are_shown_as_drf_shows_them(zone, times, held_in):
    field = serializers.DateTimeField(default_timezone=zone)
    values = [time and time.replace(tzinfo=held_in) for time in times]
    assert columns.shown_by(field, values) == one_by_one(field, values)


@given(st.lists(st.none() | naive_times, max_size=4))
def test_sqlites_times_are_shown_as_drf_shows_them(times):
    field = serializers.DateTimeField(default_timezone=datetime.UTC)
    texts = [time and str(time) for time in times]
    values = [time and time.replace(tzinfo=datetime.UTC) for time in times]
    assert columns.stored_times_as_text(field, None, texts) == one_by_one(field, values)


@pytest.mark.parametrize("text", ["2020-01-01 10:00:00+02:00", "0001-01-01 00:00:00", "9999-12-31 23:59:59"])
def test_unusual_stored_time_is_left_to_the_usual_way(text):
    field = serializers.DateTimeField(default_timezone=datetime.UTC)
    assert columns.stored_times_as_text(field, lambda texts: "usual", [text]) == "usual"


@pytest.mark.parametrize("form", ["hex_verbose", "hex", "int", "urn"])
@given(st.lists(st.none() | st.uuids(), max_size=4))
def test_uuids_are_shown_as_drf_shows_them(form, values):
    field = serializers.UUIDField(format=form)
    assert columns.shown_by(field, values) == one_by_one(field, values)


@pytest.mark.parametrize(("as_text", "shown"), [(False, 2**62), (True, str(2**62))])
def test_big_integers_follow_drfs_setting(settings, as_text, shown):
    settings.REST_FRAMEWORK = {"COERCE_BIGINT_TO_STRING": as_text}
    assert columns.shown_by(serializers.BigIntegerField(), [2**62, None]) == [shown, None]
