"""A team that the demo accounts share, and one of their own for each."""

from django.contrib.auth.models import User
from django.db import transaction

from example_project.board.models import Task, Team

#: For each project, its tasks: a title, a status and labels.
TASKS = {
    "Website": [
        ("Write the front page", Task.Status.TODO, ["writing"]),
        ("Mend the contact form", Task.Status.TODO, ["bug", "urgent"]),
        ("Choose the typefaces", Task.Status.DOING, ["design"]),
        ("Register the domain", Task.Status.DONE, []),
    ],
    "Open day": [
        ("Print the posters", Task.Status.TODO, ["design", "urgent"]),
        ("Book the hall", Task.Status.DONE, []),
    ],
    "Garden": [
        ("Order seeds", Task.Status.TODO, ["shopping"]),
        ("Turn the compost", Task.Status.DOING, []),
    ],
    "Bicycle": [
        ("Buy a new chain", Task.Status.TODO, ["shopping"]),
        ("Patch the tyre", Task.Status.DONE, []),
    ],
}


@transaction.atomic
def load() -> None:
    """Call it once the accounts exist. It leaves a database that has teams alone."""
    if Team.all_objects.exists():
        return
    demo = User.objects.get(username="demo")
    demo2 = User.objects.get(username="demo2")
    studio = _create_team("Studio", [demo, demo2], ["Website", "Open day"])
    studio.memberships.create(user=User.objects.get(username="guest"), can_write=False)
    _create_team("Home", [demo], ["Garden"])
    _create_team("Workshop", [demo2], ["Bicycle"])

    task = Task.objects.get(title="Mend the contact form")
    task.comments.create(author=demo, text="It loses the message if the address has a typo.")
    task.comments.create(author=demo2, text="I can look at it tomorrow.")


def _create_team(name: str, writers: list[User], projects: list[str]) -> Team:
    team = Team.objects.create(name=name)
    for user in writers:
        team.memberships.create(user=user)
    for project_name in projects:
        project = team.projects.create(name=project_name)
        for order, (title, status, labels) in enumerate(TASKS[project_name], 1):
            task = project.tasks.create(title=title, status=status, order=order)
            task.labels.set(team.labels.get_or_create(name=label)[0] for label in labels)
    return team
