"""The board's records. The related data that they show is in each model's ``sync_depends_on``."""

from typing import Any

from rest_framework import serializers

from example_project.board.models import Comment, Label, Membership, Project, Task, Team


class MemberSerializer(serializers.ModelSerializer[Membership]):
    username = serializers.CharField(source="user.username", read_only=True)

    class Meta:
        model = Membership
        fields = ["username", "can_write"]


class TeamSerializer(serializers.ModelSerializer[Team]):
    """It is the same for every member, so their streams share one read of a change."""

    members = MemberSerializer(source="memberships", many=True, read_only=True)

    class Meta:
        model = Team
        fields = ["id", "name", "members"]


class LabelSerializer(serializers.ModelSerializer[Label]):
    class Meta:
        model = Label
        fields = ["id", "team", "name"]


class ProjectSerializer(serializers.ModelSerializer[Project]):
    class Meta:
        model = Project
        fields = ["id", "team", "name"]


class TaskSerializer(serializers.ModelSerializer[Task]):
    label_names = serializers.SlugRelatedField[Label](
        source="labels", slug_field="name", many=True, read_only=True
    )
    #: A new comment changes its task, so a delete by someone who has not seen it is a conflict.
    comment_ids = serializers.PrimaryKeyRelatedField[Comment](
        source="comments", many=True, read_only=True
    )

    class Meta:
        model = Task
        fields = [
            "id",
            "project",
            "title",
            "status",
            "order",
            "labels",
            "label_names",
            "comment_ids",
            "attachment",
            "approved_by",
        ]

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        task = self.instance or Task()
        if "labels" in attrs:
            task.check_labels(attrs["labels"], attrs.get("project") or task.project)
        return attrs


class CommentSerializer(serializers.ModelSerializer[Comment]):
    author_name = serializers.CharField(source="author.username", read_only=True)

    class Meta:
        model = Comment
        fields = ["id", "task", "author", "author_name", "text", "created_at"]
        read_only_fields = ["author"]
