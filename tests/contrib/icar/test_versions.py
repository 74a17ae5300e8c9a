"""Pushes from senders that give versions."""

import time

from tests.support.icar import CONTEXT, Follower, deletion, grant, pushed, resource, stored


def sent(caller, sender, version, item):
    return pushed(caller, item, context=CONTEXT | {"fieldspace": {"sender": sender, "versions": [version]}})


def test_a_sender_has_the_last_word_only_on_what_it_delivered(root):
    assert sent(root, "a", 20, resource("cow", n=1)) == {"stored": 1}
    assert sent(root, "b", 20, resource("cow", n=2)) == {"outdated": 1}
    assert sent(root, "a", 10, resource("cow", n=3)) == {"stored": 1}
    assert sent(root, "b", 11, resource("cow", n=4)) == {"stored": 1}


def test_a_push_without_versions_always_replaces(root):
    sent(root, "a", 10**30, resource("cow", n=1))
    assert pushed(root, resource("cow", n=2)) == {"stored": 1}
    [version] = root.get("/datasets/inbox/changes", headers={"fieldspace-versions": "true"}).json()[0]["fieldspace"][
        "versions"
    ]
    assert time.time() < version / 1e6 < time.time() + 2 * 86400


def test_the_echo_of_a_move_is_not_a_deletion(root, ann):
    grant(ann, "1")
    pushed(root, resource("cow", 1))
    follower = Follower(ann).caught_up()
    pushed(root, resource("cow", 2))
    assert sent(ann, "a", 10**17, *follower.poll()) == {"outdated": 1}
    assert list(stored()) == ["cow"]


def test_an_animal_arrives_although_its_old_herd_reported_later(root):
    sent(root, "seller", 10, resource("cow", 1))
    sent(root, "seller", 30, deletion("cow", 1))
    assert sent(root, "buyer", 20, resource("cow", 2)) == {"stored": 1}
