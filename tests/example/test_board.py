"""The example's board app, over its API."""

import re
import uuid
from urllib.parse import unquote

import pytest

from django_fieldspace.testing import Replica

pytestmark = pytest.mark.slow

MOVE = "Project.objects.filter(name='Open day').update(team=Team.objects.get(name='Home'))"
DECLARED = """
from django.test import RequestFactory
from django_fieldspace.testing import assert_dependencies_declared
from example_project.board import api

request = RequestFactory(SERVER_NAME="localhost").get("/")
request.user = User.objects.get(username="demo")
for viewset in (api.TeamViewSet, api.LabelViewSet, api.ProjectViewSet, api.TaskViewSet, api.CommentViewSet):
    rows = viewset.queryset.model.objects.all()
    assert_dependencies_declared(viewset.serializer_class, rows, context={"request": request})
    print(rows.exists())
"""


@pytest.fixture(scope="module")
def clients(server):
    with server.client("demo") as demo, server.client("demo2") as demo2, server.client("guest") as guest:
        yield demo, demo2, guest


@pytest.fixture(scope="module")
def admin(server):
    with server.client(None) as browser:
        browser.get("/admin/login/")
        login = {"username": "admin", "password": "fieldspace", "csrfmiddlewaretoken": browser.cookies["csrftoken"]}
        browser.post("/admin/login/", data=login)
        browser.headers["X-CSRFToken"] = browser.cookies["csrftoken"]
        yield browser


def save_in_admin(admin, task, files=None, **changes):
    """Submit a task's form. With no id, it is the form for a new one."""
    url = f"/admin/board/task/{task['id']}/change/" if "id" in task else "/admin/board/task/add/"
    hidden = dict(re.findall(r'<input type="hidden" name="(\w+)" value="([^"]*)"', admin.get(url).text))
    form = hidden | {"title": task["title"], "project": task["project"], "status": "todo", "order": 0}
    return admin.post(url, data=form | changes, files=files)


def new_task(client, title):
    return put(client, "tasks", project=one(client, "projects", name="Website")["id"], title=title).json()["data"]


def one(client, collection, **filters):
    [record] = client.get(f"/api/{collection}", params=filters).json()["data"]
    return record


def put(client, collection, **data):
    return client.put(f"/api/{collection}/{uuid.uuid4()}", json={"data": data})


def test_the_accounts_share_one_team_and_each_has_its_own(clients):
    teams = [
        {
            team["name"]: {"username": name, "can_write": True} in team["members"]
            for team in client.get("/api/teams").json()["data"]
        }
        for name, client in zip(("demo", "demo2", "guest"), clients, strict=True)
    ]
    assert teams == [{"Studio": True, "Home": True}, {"Studio": True, "Workshop": True}, {"Studio": False}]


def test_a_client_chooses_ids_and_writes_only_where_it_may(clients):
    demo, demo2, guest = clients
    task = put(demo, "tasks", project=one(demo, "projects", name="Website")["id"], title="Mine").json()["data"]
    comment = put(demo2, "comments", task=task["id"], text="Yours").json()["data"]
    assert one(guest, "comments", text="Yours")["author_name"] == "demo2"
    assert put(guest, "comments", task=task["id"], text="No").status_code == 403
    assert guest.delete(f"/api/tasks/{task['id']}").status_code == 403
    assert demo.patch(f"/api/comments/{comment['id']}", json={"data": {"text": "No"}}).status_code == 403
    assert put(demo2, "tasks", project=one(demo, "projects", name="Garden")["id"], title="No").status_code == 400
    elsewhere = {"labels": [one(demo, "labels", name="shopping")["id"]]}
    assert demo.patch(f"/api/tasks/{task['id']}", json={"data": elsewhere}).status_code == 400


def test_renames_and_moves_by_another_process_reach_a_replica(server, clients):
    demo, demo2, _ = clients
    put(demo, "comments", task=one(demo, "tasks", title="Book the hall")["id"], text="Booked")
    tasks, comments = Replica(demo2, "/api/tasks"), Replica(demo2, "/api/comments")
    tasks.poll()
    comments.poll()
    server.run(f"Label.objects.filter(name='bug').update(name='fault'); {MOVE}")
    changes = tasks.poll()
    assert [change["label_names"] for change in changes if "title" in change] == [["fault", "urgent"]]
    assert sum("deleted" in change for change in changes) == 2
    assert [change.get("deleted") for change in comments.poll()] == [True]
    assert one(demo, "comments", text="Booked")


def test_an_attachment_is_downloaded_by_its_team_alone(server, clients):
    demo, demo2, _ = clients
    task = one(demo, "tasks", title="Order seeds")
    uploaded = demo.patch(f"/api/tasks/{task['id']}", files={"attachment": ("list.html", b"<b>Beans</b>")})
    url = uploaded.json()["data"]["attachment"]
    download = demo.get(url)
    assert (download.content, download.headers["Content-Type"]) == (b"<b>Beans</b>", "application/octet-stream")
    assert demo2.get(url).status_code == 404
    assert demo.get(url.replace("list.html", "other.html")).status_code == 404
    with server.client(None) as anyone:
        assert anyone.get(url).status_code == 401


def test_all_that_the_records_show_is_declared(server):
    assert server.run(DECLARED).split() == ["True"] * 5


def test_a_writer_approves_a_task_and_nobody_can_write_who_did(clients):
    demo, demo2, guest = clients
    task = new_task(demo, "Proofread")
    url = f"/api/tasks/{task['id']}"
    assert guest.post(f"{url}/approve").status_code == 403
    assert demo.patch(url, json={"data": {"approved_by": "demo2"}}).status_code == 400
    assert demo.get(url).json()["data"]["approved_by"] == ""
    answer = demo2.post(f"{url}/approve").json()
    assert (answer["id"], answer["status"], answer["approved_by"]) == (task["id"], "done", "demo2")
    assert one(guest, "tasks", title="Proofread").items() >= answer.items()


def test_comments_are_filtered_by_their_tasks_project(clients):
    demo, _, _ = clients
    put(demo, "comments", task=one(demo, "tasks", title="Turn the compost")["id"], text="It steams")
    assert one(demo, "comments", task__project=one(demo, "projects", name="Garden")["id"])["text"] == "It steams"


def test_a_comment_changes_its_task_so_that_a_delete_which_missed_it_is_refused(clients):
    demo, demo2, _ = clients
    created = put(demo, "tasks", project=one(demo, "projects", name="Website")["id"], title="Discussed")
    task = created.json()["data"]["id"]
    ids = [put(demo2, "comments", task=task, text=text).json()["data"]["id"] for text in "abc"]
    assert demo.delete(f"/api/tasks/{task}", headers={"If-Match": created.headers["ETag"]}).status_code == 412
    tasks = Replica(demo, "/api/tasks")
    tasks.poll()
    assert tasks.records[task]["comment_ids"] == ids
    demo2.delete(f"/api/comments/{ids[1]}")
    assert [change["comment_ids"] for change in tasks.poll()] == [[ids[0], ids[2]]]


@pytest.mark.parametrize("name", ["a" * 81 + ".txt", "b" * 236 + ".txt", "語" * 78 + ".txt"], ids=len)
def test_a_long_file_name_is_kept_whole_and_can_be_sent_twice(clients, name):
    demo, _, _ = clients
    task = f"/api/tasks/{new_task(demo, 'Long')['id']}"
    first, second = (demo.patch(task, files={"attachment": (name, text)}).json()["data"] for text in (b"1", b"2"))
    assert unquote(first["attachment"]).endswith(f"/{name}")
    assert demo.get(second["attachment"]).text == demo.get(f"{task}/files/attachment").text == "2"


def test_the_admin_uploads_and_follows_the_link_though_in_no_team(clients, admin):
    demo, _, _ = clients
    task = new_task(demo, "Scanned")
    too_long_for_a_disk = "語" * 200 + ".txt"
    assert save_in_admin(admin, task, files={"attachment": (too_long_for_a_disk, b"Scan")}).status_code == 302
    [link] = re.findall(r'href="(/attachments/[^"]+\.txt)"', admin.get(f"/admin/board/task/{task['id']}/change/").text)
    assert admin.get(link).text == "Scan"
    demo.delete(f"/api/tasks/{task['id']}")
    assert (admin.get(link).text, demo.get(link).status_code) == ("Scan", 404)


def test_the_admin_and_the_api_refuse_another_teams_label_unless_the_task_has_it(clients, admin):
    demo, _, _ = clients
    task = new_task(demo, "Labelled")
    own, foreign = (one(demo, "labels", name=name)["id"] for name in ("design", "shopping"))
    new = {"title": "New", "project": task["project"]}
    refusals = [save_in_admin(admin, which, labels=[own, foreign]) for which in (task, new)]
    refusals.append(put(demo, "tasks", **new, labels=[foreign]))
    assert all("Choose labels of the task" in refusal.text for refusal in refusals)
    assert "Home: shopping" in refusals[0].text

    assert save_in_admin(admin, task, labels=[own]).status_code == 302
    garden = one(demo, "projects", name="Garden")["id"]
    assert save_in_admin(admin, task, project=garden, labels=[own, foreign]).status_code == 302
    assert demo.patch(f"/api/tasks/{task['id']}", json={"data": {"labels": [own]}}).status_code == 200
