"""An application's standing, for whoever holds its key."""

from __future__ import annotations

from dataclasses import asdict
from datetime import UTC

from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import conduct, openapi, times
from django_fieldspace.contrib.gpodder.clients import KEY_HEADER, application_of
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Violation
from django_fieldspace.contrib.gpodder.views.base import GpodderView


class ClientStatusView(GpodderView):
    """Whether the application whose key is in `X-Client-Key` is blocked,
    and the rules that it broke.
    """

    operations = openapi.STATUS
    # The key ships inside the application, so nothing here names a user or shows what one sent.
    authentication_classes = ()
    permission_classes = ()

    def get(self, request: Request) -> Response:
        application = application_of(compat.django_request(request))
        if application is None:
            message = f"Send the application's key in the {KEY_HEADER} header."
            raise Refusal(403, message, reason="missing_key")
        settings = gpodder_settings()
        reports = [_describe(report) for report in conduct.reports(application)]
        return Response(
            {
                "name": application.name,
                "blocked": bool(application.blocked_because),
                "reason": application.blocked_because or None,
                "limits": {
                    "violations_per_day": settings.VIOLATIONS_PER_DAY,
                    "days": settings.VIOLATION_DAYS,
                    "window_days": settings.VIOLATION_WINDOW_DAYS,
                },
                "days": [asdict(day) for day in conduct.recent_days(application)],
                "reports": reports,
            }
        )


def _describe(report: Violation) -> dict[str, str]:
    recorded = times.microseconds(report.recorded.astimezone(UTC))
    return {"time": times.rfc3339(recorded), "rule": report.rule, "detail": report.detail}
