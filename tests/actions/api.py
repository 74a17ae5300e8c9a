"""Actions for the tests, and readers of their replies."""

from rest_framework import serializers

from django_fieldspace import state
from django_fieldspace.actions import ActionView
from tests.testapp.models import Note


class JotSerializer(serializers.Serializer):
    text = serializers.CharField(max_length=20, help_text="What to note.")
    stars = serializers.IntegerField(min_value=0, default=3)


class Jot(ActionView):
    """Write a note.

    It also becomes the latest.
    """

    serializer_class = JotSerializer
    side_effects = "local"

    def perform(self, data):
        note = Note.objects.create(owner=self.request.user, **data)
        state.update("latest", {"text": note.text})
        return {"id": note.pk}


def action(perform=lambda self, data: None, fields=None, **attributes):
    body = {"perform": perform, "side_effects": "local", **attributes}
    if fields:
        body["serializer_class"] = type("Parameters", (serializers.Serializer,), fields)
    return type("Made", (ActionView,), body)


def jot(**attributes):
    return type("Jot", (Jot,), attributes)


def call(caller, action_id, body=None, **headers):
    return caller.send("POST", f"/api/actions/{action_id}", body={} if body is None else body, **headers)


def result(response):
    assert response.status_code == 200, response.content
    assert (list(response.json()), response.json()["success"]) == (["success", "result"], True)
    return response.json()["result"]


def failure(response, status):
    assert response.status_code == status, response.content
    assert (list(response.json()), response.json()["success"]) == (["success", "error"], False)
    assert list(response.json()["error"]) == ["code", "message", "details"]
    return response.json()["error"]


def stored():
    return list(Note.all_objects.values_list("text", flat=True)), state.get()


NOTHING = ([], {})
