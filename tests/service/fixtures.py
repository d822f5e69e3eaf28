"""Live servers for the tests of the sockets, the routes and the commands."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.service.support import training
from tests.support import regression_table
from tnkf_stream import StreamClient


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("TNKF_TOKEN", raising=False)


@pytest.fixture
def db(tmp_path):
    return str(tmp_path / "live.db")


@pytest.fixture
def server(db):
    with training(db, target="y") as started:
        yield started


@pytest.fixture
def taught(server):
    """A server that has learned 200 rows."""
    with StreamClient(server.address) as client:
        client.send(regression_table(200))
    server.post("/snapshot")
    return server


@pytest.fixture
def unix_path():
    """A path short enough for a socket, which pytest's own may not be."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "rows.sock"


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """The paths of a self-signed certificate for 127.0.0.1 and of its key."""
    if shutil.which("openssl") is None:
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("tls")
    arguments = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    )
    subprocess.run(arguments.split(), cwd=folder, check=True, capture_output=True)
    return folder / "cert.pem", folder / "key.pem"
