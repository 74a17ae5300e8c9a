"""`manage.py fieldspace schema`, and the client with what it writes."""

import io
import re
import types

import pytest
from django.core.management import CommandError, call_command
from django.urls import include, path
from django.utils import translation
from rest_framework import serializers, versioning

from django_fieldspace.routers import FieldSpaceRouter
from tests.client.schema import urls
from tests.support.node import run
from tests.support.servers import required
from tests.testapp.models import Folder

pytestmark = [pytest.mark.sqlite, pytest.mark.urls(urls.__name__)]


def generate(output, *arguments):
    """Unless a test asks for the database, any query fails it."""
    printed = io.StringIO()
    call_command("fieldspace", "schema", "--output", output, *arguments, stdout=printed)
    return printed.getvalue()


@pytest.fixture
def module(tmp_path):
    return tmp_path / "schema.js"


@pytest.fixture
def declarations(tmp_path):
    return tmp_path / "schema.d.ts"


@pytest.fixture
def serve(settings):
    """Mounts a router for each viewset, which has it as "folders"."""

    def mount(viewsets):
        settings.ROOT_URLCONF = urlconf = types.ModuleType("urls")
        urlconf.urlpatterns = []
        for place, viewset in viewsets.items():
            router = FieldSpaceRouter()
            router.register("folders", viewset)
            urlconf.urlpatterns.append(path(place, include(router.urls)))

    return mount


def choosing(fields_for, **attributes):
    def get_serializer_class(view):
        return urls.serializer_for(Folder, fields_for(view))

    return urls.viewset_for(urls.FolderSerializer, get_serializer_class=get_serializer_class, **attributes)


@pytest.mark.slow
def test_declarations_take_what_is_right_and_refuse_each_mistake(project):
    generate(project / "schema" / "schema.js")
    options = ["--noEmit", "--strict", "--module", "nodenext", "--target", "es2022"]
    tsc = project / "node_modules" / ".bin" / "tsc"
    run(project, tsc, *options, "schema/schema.d.ts")
    run(project, tsc, *options, "--skipLibCheck", "schema/typed.ts")


@pytest.mark.slow
def test_client_applies_the_schema(project, live_server, django_user_model):
    django_user_model.objects.create_user("demo", password="fieldspace")
    generate(project / "schema" / "schema.js")
    command = [required("node"), "--test-reporter=tap", "schema/cases.js"]
    output = run(project, *command, SERVER=live_server.url, AWKWARD=urls.AWKWARD)
    assert re.search(r"^# pass [1-9]", output, re.M), output


def test_check_passes_in_any_language_and_with_a_bom_and_crlf(module, declarations):
    assert generate(module) == f"Wrote {module} and {declarations}.\n"
    for file in (module, declarations):
        file.write_bytes(b"\xef\xbb\xbf" + file.read_bytes().replace(b"\n", b"\r\n"))
    with translation.override("de"):
        assert generate(module, "--check") == "The schema is up to date.\n"


@pytest.mark.parametrize("name", ["schema.js", "schema.d.ts"])
@pytest.mark.parametrize("is_missing", [False, True])
def test_check_names_the_file_that_is_stale_and_leaves_it(module, tmp_path, name, is_missing):
    generate(module)
    file = tmp_path / name
    file.write_bytes(file.read_bytes().replace(b"price", b"c\xffst"))
    if is_missing:
        file.unlink()
    for _ in range(2):
        with pytest.raises(CommandError, match=f"date: {re.escape(str(file))}\\. Run"):
            generate(module, "--check")
    assert generate(module) == f"Wrote {file}.\n"


def test_nothing_is_written_over_a_file_of_the_projects_own(module, declarations, tmp_path):
    declarations.write_text("export type Mine = 1;")
    with pytest.raises(CommandError, match=r"schema\.d\.ts was not written by this command"):
        generate(module)
    assert list(tmp_path.iterdir()) == [declarations]


@pytest.mark.parametrize(
    ("output", "arguments", "problem"),
    [
        ("schema.ts", [], "must end in .js or .mjs"),
        ("missing/schema.js", [], "schema.js cannot be written: No such file"),
        ("schema.js", ["--url", "/nowhere"], "No router answers at '/nowhere'. Give --url as one of: /api."),
        ("schema.js", ["--untyped", "itmes"], "--untyped names 'itmes'. Choose from: folders, folders/{}/inside"),
    ],
)
def test_bad_arguments_are_explained_and_leave_nothing(tmp_path, output, arguments, problem):
    with pytest.raises(CommandError, match=re.escape(problem)):
        generate(tmp_path / output, *arguments)
    assert list(tmp_path.iterdir()) == []


def test_url_chooses_among_routers_and_gives_the_version(serve, module):
    by_version = choosing(
        lambda view: ["id", {"v1": "name", "v2": "parent"}[view.request.version]],
        versioning_class=versioning.URLPathVersioning,
    )
    serve({"plain/": urls.FolderViewSet, "api/<version>/": by_version})
    with pytest.raises(CommandError, match=r"several routers\. Choose one with --url: /plain, /api/1"):
        generate(module)
    generate(module, "--url", "/api/v2/")
    assert '"parent"' in module.read_text()
    assert '"name"' not in module.read_text()


def test_a_project_without_a_router_is_told_so(serve, module):
    serve({})
    with pytest.raises(CommandError, match="no FieldSpaceRouter"):
        generate(module)


@pytest.mark.django_db
@pytest.mark.parametrize(
    ("is_trusted", "problem"),
    [
        (lambda user: user.is_staff, "its fields depend on who asks"),
        (lambda user: user.groups.exists(), "it reads the database"),
        (lambda user: user.profile, "it raises AttributeError"),
    ],
)
def test_fields_for_each_user_are_refused_with_remedies_that_work(serve, module, declarations, is_trusted, problem):
    def fields_for(view):
        return ["id", "name"] if is_trusted(view.request.user) else ["id"]

    serve({"api/": choosing(fields_for)})
    with pytest.raises(CommandError, match=f"folders cannot be described: .*{problem}.*swagger_fake_view"):
        generate(module)
    assert not module.exists()

    generate(module, "--untyped", "folders")
    assert "folders" not in module.read_text()
    assert "row: Record<string, any>" in declarations.read_text()

    serve({"api/": choosing(lambda view: ["id"] if hasattr(view, "swagger_fake_view") else fields_for(view))})
    generate(module)
    assert "folders" in module.read_text()


def test_a_field_that_reads_its_own_input_has_no_limits_in_the_client(serve, module):
    class Shortened(serializers.CharField):
        def to_internal_value(self, data):
            return super().to_internal_value(data)[:3]

    serve({"api/": urls.viewset_for(urls.serializer_for(Folder, ["id", "name"], name=Shortened(max_length=3)))})
    generate(module)
    assert '"name": {"required": true}' in module.read_text()
