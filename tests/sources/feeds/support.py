import json
from pathlib import Path

from tests.service.support import command
from tests.support import DEADLINE, regression_table, wait_until
from tnkf_stream.sources.feeds.feed import moved

ROWS = [{"id": number} | row for number, row in enumerate(regression_table(600).to_pylist())]
SERVE = ("--serve", "127.0.0.1:0")
LOG = Path("log")


def reading(*arguments, ready="Reading rows"):
    """Start the command with the service on, and its stderr in LOG."""
    return command(LOG, *arguments, *SERVE, ready=ready)


def stop(server):
    server.process.terminate()
    assert server.process.wait(DEADLINE) == 0, LOG.read_text()


def json_lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


class Taker:
    """Takes a feed's rows as a run does, and keeps its bookmarks as a store does."""

    def __init__(self, feed, bookmarks=()):
        self.feed, self.bookmarks = feed, json.loads(json.dumps(dict(bookmarks)))
        self.rows, self.rejected = [], []
        feed.start(self.bookmarks)

    def step(self, *, confirm=True):
        fetched = self.feed.fetch()
        self.bookmarks = moved(self.bookmarks, fetched.bookmarks)
        for batch in fetched.batches:
            bad = {row.index for row in batch.rejected}
            self.rejected += batch.rejected
            self.rows += [row for at, row in enumerate(batch.rows.to_pylist()) if at not in bad]
        if confirm:
            self.feed.confirm()
        return fetched

    def until(self, condition):
        wait_until(lambda: self.step() and condition(), 60)

    def take(self, count, column="id"):
        """Wait until that many rows have come in all, and return one column of them."""
        self.until(lambda: len(self.rows) >= count)
        return [row[column] for row in self.rows]

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.feed.close()
