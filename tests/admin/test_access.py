"""The table of who can see a record, and why."""

import html
import re

from django.contrib.auth.models import User

from tests.admin.sites import Synced, form_of, page_of, staff
from tests.rules.models import Berth, Club, Crew, Log, Member, Route
from tests.testapp.models import Folder, Task


def table(client, row):
    page = client.get(form_of(row))
    assert page.status_code == 200
    body = page.text.partition('id="fieldspace-access"')[2].partition("</table>")[0]
    rows = (re.findall(r"<td[^>]*>(.*?)</td>", line) for line in body.split("<tr>")[2:])
    return [tuple(map(html.unescape, cells)) for cells in rows]


def test_scope_sharing_and_each_rule_that_applies_are_listed(serve, root, ann, bob):
    serve({Route: Synced})
    route = Route.objects.create(skipper=root.user, published=True, club=Club.objects.create())
    route.club.groups.add(ann.user.groups.create(name="<b>crew</b>"))
    route.grant("write", bob.user)
    Crew.objects.create(route=route, user=ann.user, role="mate")
    assert table(root, route) == [
        ("root (user)", "Read and write", "Its skipper"),
        ("bob (user)", "Read and write", "Shared"),
        ("<b>crew</b> (group)", "Read", "The rule club__groups"),
        ("ann (user)", "Read", "The rule crewing__user"),
        ("Every logged-in user", "Read", "The rule system.Authenticated when published=True"),
        ("ann (user)", "Read and write", "The rule crewing__user when crewing__role='mate' and not club__is_open=True"),
    ]
    assert "<b>crew" not in root.get(form_of(route)).text
    route.delete()
    assert "Nobody, except" in root.get(form_of(route)).text


def test_declared_scope_is_followed_and_a_crowd_is_counted(serve, root):
    serve({Log: Synced})
    club = Club.objects.create(pk=1)
    for user in User.objects.bulk_create(User(username=f"u{number}") for number in range(25)):
        Member.objects.create(club=club, user=user)
    [(who, may, why)] = table(root, Log.objects.create(berth=Berth.objects.create(pk=2, club=club)))
    assert (who.count("(user)"), who.endswith(" and 5 more"), may) == (20, True, "Read")
    assert why == "Its berth “Berth object (2)”: Its club “Club object (1)”: The rule members__user"


def test_names_need_the_permission_to_view_users(serve, ann, bob):
    serve({Route: Synced})
    route = Route.objects.create(skipper=bob.user)
    assert table(staff(ann, "view_route"), route) == [(f"user:{bob.user.pk}", "Read and write", "Its skipper")]


def test_scope_that_only_code_knows_is_named_and_other_pages_have_no_table(serve, root):
    serve({Task: Synced, Folder: Synced})
    assert table(root, Task.objects.create(team="red")) == [("Those whom get_scopes() gives it to", "Its team (red)")]
    for url in (form_of(Folder.objects.create()), f"{page_of(Task)}add/"):
        assert "Who can see it" not in root.get(url).text
