"""An app whose timestamp is from commits that the database has lost misses nothing."""

from tests.support.gpodder import body, event


def test_since_ahead_of_the_clock_gets_every_event(app):
    app.upload(event(0))
    reply = app.since(app.since(0)["timestamp"] + 1)
    assert (reply["since"], reply["events"]) == (0, [event(0)])


def test_upload_does_not_move_such_an_app_past_what_it_has_yet_to_download(app):
    app.upload(event(0))
    app.cookies["gpodder_seen"] = str(app.since()["timestamp"] + 1)
    timestamp = body(app.send_actions(event(1)))["timestamp"]
    assert len(app.actions(since=timestamp)["actions"]) == 2
