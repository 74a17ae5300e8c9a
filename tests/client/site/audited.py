from django.db import connection
from rest_framework.decorators import action
from rest_framework.response import Response


class AuditedAction:
    """An action that leaves a line in the simulation's audit table each time that it is applied."""

    @action(["POST"], detail=True, url_path="move-along")
    def move_along(self, request, pk):
        task = self.get_writable_object()
        task.status = request.data["status"]
        task.save(update_fields=["status"])
        with connection.cursor() as cursor:
            cursor.execute("INSERT INTO audit VALUES (NULL, %s)", [str(request.data["ticket"])])
        match request.data["answer"]:
            case "record":
                return Response(self.get_serializer(task).data)
            case "data":
                return Response({"moved": True})
        return Response(status=204)
