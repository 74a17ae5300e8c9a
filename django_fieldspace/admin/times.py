"""Shows a stamp as a time."""

from datetime import UTC, datetime

from django.utils import formats, timezone
from django.utils.html import format_html
from django.utils.safestring import SafeString


def as_time(stamp: int) -> SafeString:
    """In the current time zone, on one line, with the stamp itself as its tooltip."""
    try:
        moment = timezone.localtime(datetime.fromtimestamp(stamp / 1000, UTC))
    except (OverflowError, ValueError):  # A clock that was moved beyond the year 9999.
        return format_html("{}", stamp)
    shown = formats.date_format(moment, "DATETIME_FORMAT")
    tag = '<time class="nowrap" datetime="{}" title="{}">{}</time>'
    return format_html(tag, moment.isoformat(), stamp, shown)
