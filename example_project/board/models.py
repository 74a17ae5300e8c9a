"""Teams and their work. A team's rules say who has it, and so who has the rows in its scope."""

import uuid
from collections.abc import Iterable

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import models

from django_fieldspace.access import Rule
from django_fieldspace.models import SyncModel, UniqueAmongLive


class BoardModel(SyncModel):
    """A client can choose a UUID, and so make a parent and its children while it is offline."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)

    class Meta:
        abstract = True


class Team(BoardModel):
    name = models.CharField(max_length=100)

    sync_readers = ["memberships__user"]
    sync_writers = [Rule("memberships__user", when=models.Q(memberships__can_write=True))]
    sync_depends_on = ["memberships__pk", "memberships__can_write", "memberships__user__username"]

    def __str__(self) -> str:
        return self.name


class Membership(models.Model):
    """It is not synced itself. Clients get it as a part of its team."""

    team = models.ForeignKey(Team, models.CASCADE, related_name="memberships")
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="memberships")
    can_write = models.BooleanField(default=True)

    class Meta:
        ordering = ["pk"]
        constraints = [models.UniqueConstraint(fields=["team", "user"], name="membership_once")]

    def __str__(self) -> str:
        return f"{self.user} in {self.team}"


class Label(BoardModel):
    team = models.ForeignKey(Team, models.CASCADE, related_name="labels")
    name = models.CharField(max_length=50)

    sync_scope = "team"

    class Meta:
        ordering = ["name"]
        constraints = [UniqueAmongLive(fields=["team", "name"], name="label_name")]

    def __str__(self) -> str:
        return self.name


class Project(BoardModel):
    team = models.ForeignKey(Team, models.CASCADE, related_name="projects")
    name = models.CharField(max_length=100)

    sync_scope = "team"

    def __str__(self) -> str:
        return self.name


def attachment_path(task: "Task", filename: str) -> str:
    """Put the file under its task's id, so that its URL tells who may download it."""
    # File systems take 255 bytes, and the storage adds to a name that is taken.
    name = filename.encode()[-240:].decode(errors="ignore")
    return f"{task.pk}/{name}"


class Task(BoardModel):
    class Status(models.TextChoices):
        TODO = "todo", "To do"
        DOING = "doing", "Doing"
        DONE = "done", "Done"

    project = models.ForeignKey(Project, models.CASCADE, related_name="tasks")
    title = models.CharField(max_length=200)
    status = models.CharField(max_length=10, choices=Status, default=Status.TODO)
    order = models.FloatField(
        default=0, help_text="To put a task between two others, give it a number between theirs."
    )
    labels = models.ManyToManyField(Label, blank=True, related_name="tasks")
    attachment = models.FileField(upload_to=attachment_path, max_length=300, blank=True)
    approved_by = models.CharField(max_length=150, default="", db_default="", editable=False)

    sync_scope = "project__team"
    sync_depends_on = ["labels__name", "comments__pk"]

    def __str__(self) -> str:
        return self.title

    def check_labels(self, labels: Iterable[Label], project: Project) -> None:
        """Refuse another team's labels, unless the task has them from before a move.

        The API and the admin both call it, since ``clean()`` cannot see a many-to-many field.
        """
        foreign = {label for label in labels if label.team_id != project.team_id}
        if foreign and not foreign.issubset(self.labels.all()):
            raise ValidationError({"labels": "Choose labels of the task's own team."})


class Comment(BoardModel):
    task = models.ForeignKey(Task, models.CASCADE, related_name="comments")
    author = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="comments")
    text = models.TextField(max_length=2000)
    created_at = models.DateTimeField(auto_now_add=True)

    sync_scope = "task__project__team"
    sync_depends_on = ["author__username", "task__project_id"]

    class Meta:
        ordering = ["created_at", "pk"]

    def __str__(self) -> str:
        return self.text[:50]
