"""A real Kinto server on loopback."""

import contextlib
import subprocess
import sys
from pathlib import Path

import httpx

from tests.support.servers import free_port, running

CONFIG = """
[app:main]
use = egg:kinto
kinto.includes = kinto.plugins.default_bucket
kinto.storage_backend = kinto.core.storage.{backend}
kinto.storage_url = {url}
kinto.permission_backend = kinto.core.permission.{backend}
kinto.permission_url = {url}
kinto.cache_backend = kinto.core.cache.memory
kinto.userid_hmac_secret = only-for-tests
kinto.default_bucket_hmac_secret = only-for-tests
multiauth.policies = basicauth
kinto.bucket_create_principals = system.Authenticated
"""


@contextlib.contextmanager
def kinto_server(folder, database_url=None):
    """Its URL. It stores in memory, or in PostgreSQL, and takes any Basic credentials."""
    port, config, programs = free_port(), folder / "kinto.ini", Path(sys.executable).parent
    url = database_url.replace("postgres://", "postgresql://") if database_url else ""
    config.write_text(CONFIG.format(backend="postgresql" if url else "memory", url=url))
    if url:
        subprocess.run([programs / "kinto", "migrate", "--ini", config], check=True, capture_output=True)
    command = [programs / "gunicorn", "--paste", config, "--bind", f"127.0.0.1:{port}", "--no-control-socket"]
    with running(command, port, folder / "kinto.log"):
        httpx.get(f"http://127.0.0.1:{port}/v1/", trust_env=False, timeout=60)
        yield f"http://127.0.0.1:{port}/v1"
