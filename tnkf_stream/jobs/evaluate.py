"""Opening a stored model and a source, to score or to predict."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from tnkf_stream.jobs.requests import Request
from tnkf_stream.sources.files.opening import open_source
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.training.loop.applying import Evaluation
from tnkf_stream.training.loop.rejects import open_rejects
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.skips import SkipPolicy


@contextmanager
def open_evaluation(
    request: Request,
    *,
    snapshot: int | None = None,
    target: str | None = None,
    limit: int | None = None,
    ahead: float | None = None,
) -> Iterator[Evaluation]:
    """`target` is the target's name in the source, if it is not the model's."""
    assert request.source is not None
    with (
        ModelReader(request.db, request.model) as store,
        Run.load(store, snapshot, request.placement) as run,
        closing(open_source(request.source, run.read_options(request.reading))) as data,
        open_rejects(request.rejects, request.source, request.db) as listeners,
    ):
        policy = SkipPolicy(request.on_error or "skip", listeners)
        yield Evaluation(run, data, target=target, limit=limit, ahead=ahead, policy=policy)
