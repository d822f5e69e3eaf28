import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.db"


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, path):
    """The location of a store that does not exist yet, on each back end."""
    return str(path) if request.param == "sqlite" else request.getfixturevalue("postgres_url")
