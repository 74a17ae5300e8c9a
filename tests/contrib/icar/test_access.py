import base64
import hmac
import json
import subprocess
import sys
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from django_fieldspace.contrib.icar.access import KeySet
from django_fieldspace.contrib.icar.models import Grant
from tests.support.callers import Caller, refusal
from tests.support.icar import Follower, grant, push, pushed, resource
from tests.support.servers import ROOT, example_environment

SECRET = "s" * 64
CHECKED = {"ISSUER": "https://issuer.example", "AUDIENCE": "icar"}
KEY, OTHER_KEY = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
PEM = KEY.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)


def token_for(key=SECRET, algorithm="HS256", kid=None, **claims):
    usual = {"iss": CHECKED["ISSUER"], "aud": "icar", "exp": time.time() + 60, "sub": "robot"}
    claims = {name: value for name, value in (usual | claims).items() if value is not None}
    return jwt.encode(claims, key and jwt.Key.load(key, algorithm), algorithm, {"kid": kid} if kid else None)


def bearer(*args, token=None, **kwargs):
    return Caller(headers={"Authorization": f"Bearer {token or token_for(*args, **kwargs)}"})


def names(caller):
    return [item["name"] for item in caller.get("/datasets").json()]


@pytest.fixture
def with_secret(db, configure):
    configure(JWT={"SECRET": SECRET, "ALGORITHMS": ["HS256"], **CHECKED})


def test_nothing_is_open_without_a_grant(client, ann):
    refusal(client.get("/datasets"), 401)
    assert names(ann) == []
    refusal(ann.get("/datasets/inbox/changes"), 404)
    refusal(push(ann, resource("a")), 404)


def test_a_projects_default_permissions_apply_without_a_model(client, root, ann, settings):
    classes = [
        "rest_framework.permissions.DjangoModelPermissionsOrAnonReadOnly",
        "rest_framework.permissions.IsAdminUser",
    ]
    settings.REST_FRAMEWORK = {"DEFAULT_PERMISSION_CLASSES": classes}
    assert [caller.get("/datasets").status_code for caller in (client, ann, root)] == [401, 403, 200]


def test_grants_are_per_dataset_location_and_direction(root, ann):
    grant(ann, "1", dataset="inbox", can_push=False)
    grant(ann, "2", dataset="inbox", can_pull=False)
    grant(ann, "1", dataset="second", can_push=False)
    grant(ann, "1", dataset="drop", can_push=False)
    assert names(ann) == ["inbox", "second"]
    pushed(root, resource("a", 1), resource("b", 1, scheme="other"))
    pushed(ann, resource("c", 2))
    refusal(push(ann, resource("d", 1)), 403)
    refusal(push(ann, dataset="second"), 403)
    assert list(Follower(ann).caught_up().held) == ["a"]


@pytest.mark.parametrize(
    ("locations", "seen"),
    [(["herd/1", {"scheme": "herd", "id": "2"}], "ab"), ("herd/1 herd/3", "ac"), ("*", "abc"), (None, "")],
)
def test_claims_name_datasets_and_locations(with_secret, root, locations, seen):
    pushed(root, resource("a", 1), resource("b", 2), resource("c", 3))
    caller = bearer(icar_datasets=["inbox:pull", "second"], icar_locations=locations)
    assert names(caller) == ["inbox", "second"]
    assert "".join(Follower(caller).caught_up().held) == seen
    refusal(push(caller, resource("d")), 403)
    assert push(caller, resource("d"), dataset="second").status_code == (200 if seen else 403)


def test_a_subject_has_its_own_grants_and_never_a_users(with_secret, root, ann):
    grant(ann, "1")
    Grant.objects.create(subject="robot", dataset="second", all_locations=True)
    assert names(bearer()) == ["second"]
    assert names(bearer(sub="root")) == names(bearer(sub="ann")) == names(bearer(sub=None)) == []


@pytest.mark.parametrize(
    "wrong",
    [
        {"exp": 1},
        {"exp": None},
        {"exp": []},
        {"nbf": 2**40},
        {"iss": "https://issuer"},
        {"iss": None},
        {"aud": "other"},
        {"aud": None},
        {"sub": "a\0"},
        {"key": "x" * 64},
        {"algorithm": "HS512"},
        {"algorithm": "none", "key": None},
        {"icar_locations": ["990000001"]},
        {"icar_datasets": {"inbox": True}},
        {"icar_datasets": ["inbox:write"]},
        {"token": "a.b.c"},
    ],
    ids=str,
)
def test_a_token_that_fails_a_check_is_refused(with_secret, wrong):
    response = bearer(**wrong).get("/datasets")
    assert refusal(response, 401)["message"].startswith("The token was refused")
    assert response["WWW-Authenticate"].startswith("Bearer")


def test_a_public_key_is_not_accepted_as_a_secret(db, configure):
    configure(JWT={"PUBLIC_KEY": PEM.decode(), "ALGORITHMS": ["ES256"], **CHECKED})
    assert names(bearer(KEY, "ES256", icar_datasets="inbox")) == ["inbox"]
    refusal(bearer(OTHER_KEY, "ES256").get("/datasets"), 401)
    signed = token_for().rpartition(".")[0]
    signature = base64.urlsafe_b64encode(hmac.digest(PEM, signed.encode(), "sha256")).decode().rstrip("=")
    refusal(bearer(token=f"{signed}.{signature}").get("/datasets"), 401)


def test_published_keys_are_cached_and_follow_a_rotation(db, configure, remote, monkeypatch):
    def publish(**keys):
        as_jwk = jwt.algorithms.ECAlgorithm.to_jwk
        remote.reply({"keys": [json.loads(as_jwk(key.public_key())) | {"kid": kid} for kid, key in keys.items()]})

    configure(JWT={"JWKS_URL": f"{remote.origin}/keys", "ALGORITHMS": ["ES256"], **CHECKED})
    old, new = bearer(KEY, "ES256", "old"), bearer(OTHER_KEY, "ES256", "new")
    publish(old=KEY)
    assert [caller.get("/datasets").status_code for caller in (old, old, new, new)] == [200, 200, 401, 401]
    assert len(remote.requests) == 1
    monkeypatch.setattr(KeySet, "RETRY_SECONDS", 0)
    remote.reply(b"<html>")
    assert new.get("/datasets")["Retry-After"] == "5"
    assert old.get("/datasets").status_code == 200
    publish(new=OTHER_KEY)
    assert new.get("/datasets").status_code == 200
    publish(new=OTHER_KEY)
    refusal(old.get("/datasets"), 401)


@pytest.mark.parametrize(("secret", "expected"), [("", "no issues"), (SECRET, "fieldspace.E610")])
def test_pyjwt_is_needed_only_once_it_is_configured(tmp_path, secret, expected):
    code = (
        "import sys; sys.modules['jwt'] = None; from django.core import management as m; m.execute_from_command_line()"
    )
    environment = example_environment(f"sqlite:///{tmp_path}/db", ICAR_JWT_SECRET=secret)
    done = subprocess.run([sys.executable, "-c", code, "check"], cwd=ROOT, env=environment, capture_output=True)
    assert expected in (done.stdout + done.stderr).decode()
