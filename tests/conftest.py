import compileall
import os
import uuid
from pathlib import Path

import pytest
import sqlalchemy as sa

# Tests run side by side, and BLAS threads that wait for a busy core make them many times slower.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

pytest_plugins = ["tests.service.fixtures", "tests.skipping"]

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"


def pytest_sessionstart():
    """Hundreds of processes import the source, and some environments keep no bytecode for them."""
    for folder in ("tnkf_stream", "cli"):
        compileall.compile_dir(ROOT / folder, quiet=2)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets. Tests that ask for it skip where it is absent."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the benchmark data is not beside this checkout")
    return SHARED_DATA


@pytest.fixture
def postgres_url():
    """An empty schema on the server that `.ci/postgres` started."""
    if not os.environ.get("TNKF_TEST_POSTGRES"):
        pytest.skip("TNKF_TEST_POSTGRES names no server")
    psycopg = pytest.importorskip("psycopg")
    server = os.environ["TNKF_TEST_POSTGRES"]
    schema = f"test_{uuid.uuid4().hex}"
    url = sa.make_url(server).update_query_dict({"options": f"-csearch_path={schema}"})
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE SCHEMA {schema}")
        yield url.render_as_string(hide_password=False)
        connection.execute(f"DROP SCHEMA {schema} CASCADE")


@pytest.fixture
def text_file(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def large_learners(monkeypatch):
    """At most two learners fit in a megabyte, however small a young one really is."""
    monkeypatch.setattr("tnkf_stream.training.models.keyed.cache.OVERHEAD_BYTES", 400_000)
