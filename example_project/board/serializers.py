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
            "attachment",
            "approved_by",
        ]

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """A task that moves to another team keeps its labels. New ones must be that team's."""
        added = set(attrs.get("labels", []))
        project = attrs.get("project")
        if self.instance:
            added -= set(self.instance.labels.all())
            project = project or self.instance.project
        if project and any(label.team_id != project.team_id for label in added):
            raise serializers.ValidationError({"labels": "Choose labels of the task's own team."})
        return attrs


class CommentSerializer(serializers.ModelSerializer[Comment]):
    author_name = serializers.CharField(source="author.username", read_only=True)

    class Meta:
        model = Comment
        fields = ["id", "task", "author", "author_name", "text", "created_at"]
        read_only_fields = ["author"]
