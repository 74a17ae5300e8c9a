"""The board's collections."""

from pathlib import PurePosixPath
from uuid import UUID

from django.http import FileResponse
from django.shortcuts import get_object_or_404
from drf_spectacular.utils import extend_schema
from rest_framework import exceptions, permissions
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from django_fieldspace.viewsets import ReadOnlyResourceViewSet, ResourceViewSet
from example_project.board import serializers
from example_project.board.models import Comment, Label, Project, Task, Team


class TeamViewSet(ReadOnlyResourceViewSet):
    """Your teams. They and their members are edited in the admin."""

    queryset = Team.objects.prefetch_related("memberships__user")
    serializer_class = serializers.TeamSerializer


class LabelViewSet(ResourceViewSet):
    """The labels of your teams."""

    queryset = Label.objects.all()
    serializer_class = serializers.LabelSerializer


class ProjectViewSet(ResourceViewSet):
    """The projects of your teams."""

    queryset = Project.objects.all()
    serializer_class = serializers.ProjectSerializer


class TaskViewSet(ResourceViewSet):
    """The tasks of your teams' projects."""

    queryset = Task.objects.prefetch_related("labels", "comments")
    serializer_class = serializers.TaskSerializer
    search_fields = ["title"]

    @extend_schema(request=None, responses={200: serializers.TaskSerializer, "4XX": dict})
    @action(detail=True, methods=["post"])
    def approve(self, request: Request, pk: str) -> Response:
        """Move the task to Done, and record who approved it."""
        task = self.get_writable_object()
        task.status = Task.Status.DONE
        task.approved_by = request.user.get_username()
        task.save(update_fields=["status", "approved_by"])
        return Response(self.get_serializer(task).data)

    @extend_schema(exclude=True)
    def download(self, request: Request, pk: UUID, name: str) -> FileResponse:
        """Answer at the URL that records and the admin show for an attachment.

        The client needs none of this: it uses ``tasks/<id>/files/attachment``, which every viewset
        has. But that serves only the task's team, and staff may be in no team.
        """
        is_admin = request.user.is_staff and request.user.has_perm("board.view_task")
        task = get_object_or_404(Task.all_objects, pk=pk) if is_admin else self.get_object()
        file = task.attachment
        if PurePosixPath(file.name).name != name or not file.storage.exists(file.name):
            raise exceptions.NotFound("This task has no attachment of that name.")
        # An uploaded page or SVG that a browser showed could run scripts as whoever opened it.
        return FileResponse(
            file.open(),
            as_attachment=True,
            content_type="application/octet-stream",
            headers={"Content-Security-Policy": "sandbox", "Cache-Control": "private, no-store"},
        )


class AuthorWrites(permissions.IsAuthenticated):
    message = "Only its author may change a comment."

    def has_object_permission(self, request: Request, view: APIView, comment: Comment) -> bool:
        return request.method in permissions.SAFE_METHODS or comment.author_id == request.user.pk


class CommentViewSet(ResourceViewSet):
    """The comments on your teams' tasks."""

    queryset = Comment.objects.select_related("author")
    serializer_class = serializers.CommentSerializer
    permission_classes = [AuthorWrites]
    filter_fields = ["task", "task__project", "author", "author_name", "text", "created_at"]

    def perform_create(self, serializer: serializers.CommentSerializer) -> None:
        serializer.save(author=self.request.user)
