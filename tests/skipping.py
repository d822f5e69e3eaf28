"""A pytest plugin: slow tests skip, and a second run can take just what the first one skipped."""

import pytest

CACHE_KEY = "tnkf-stream/skipped"


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    parser.addoption("--skipped", action="store_true", help="run only what the last run skipped")


def pytest_collection_modifyitems(config, items):
    if config.getoption("skipped"):
        # A module that could not be imported is recorded by its path alone.
        skipped = set(config.cache.get(CACHE_KEY, []))
        items[:] = [item for item in items if {item.nodeid, item.nodeid.split("::")[0]} & skipped]
    elif not config.getoption("slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="slow: run it with --slow"))


def pytest_terminal_summary(terminalreporter, config):
    if hasattr(config, "cache") and not config.getoption("skipped"):
        reports = terminalreporter.stats.get("skipped", [])
        config.cache.set(CACHE_KEY, sorted({report.nodeid for report in reports}))
