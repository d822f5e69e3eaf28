"""What `/status` and `/metrics` give. Both outlast the store."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import UTC, datetime

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tnkf_stream.service.backends import Backend
from tnkf_stream.service.shapes import Requests, Snapshot, Status
from tnkf_stream.service.store_figures import StoreFigures
from tnkf_stream.store.records import SnapshotInfo
from tnkf_stream.training.loop.history import RECENT_ROWS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0)

_TOTALS = {
    "rows_scored": "Rows that were scored before they were learned.",
    "squared_error": "The squared errors of those rows, summed.",
    "absolute_error": "The absolute errors of those rows, summed.",
    "rows_covered": "Scored rows whose target lay in its 95% interval.",
    "rows_correct": "Scored rows whose label was predicted.",
    "log_loss_nats": "The log losses of the scored rows, summed.",
}

Figure = tuple[str, str, object]  # A name, what it means, and its value if it has one.


class Monitor:
    """A server's own registry, so that two servers in one process do not share their counts."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._store_figures = backend, StoreFigures(backend.store)
        self._model = model = backend.store.model
        self._registry = registry = CollectorRegistry()
        self.predictions = Counter(
            "tnkf_predictions",
            "Rows that this process has predicted.",
            ["model"],
            registry=registry,
        ).labels(model)
        self._requests = Counter(
            "tnkf_requests", "HTTP requests.", ["model", "route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "tnkf_request_duration_seconds",
            "From a request's headers to the start of its reply.",
            ["model", "route"],
            registry=registry,
            buckets=LATENCY_BUCKETS,
        )
        registry.register(self)

    def status(self, history: bool = False) -> Status:
        backend = self._backend
        published = backend.published
        points = published.history.points() if history and published.history else []
        last_row = published.history.last_time if published.history else None
        store_bytes, pending_labels = self._store_figures.read()
        return Status(
            model=self._model,
            not_ready=backend.not_ready(),
            requests=self._requests_by_route(),
            snapshots=[listed_snapshot(info) for info in backend.snapshots],
            history=points if history else None,
            recent_metrics=published.history.recent_metrics() if published.history else {},
            last_row_at=None if last_row is None else datetime.fromtimestamp(last_row, UTC),
            store_bytes=store_bytes,
            pending_labels=pending_labels,
            **published.status,
            **backend.facts(),
        )

    def _requests_by_route(self) -> dict[str, Requests]:
        routes: dict[str, Requests] = defaultdict(Requests)
        for labels, count in _samples(self._requests, "_total"):
            route = routes[labels["route"]]
            route.count += int(count)
            route.refused += int(count) * labels["status"].startswith("4")
            route.failed += int(count) * labels["status"].startswith("5")
        for labels, seconds in _samples(self._seconds, "_sum"):
            routes[labels["route"]].seconds = seconds
        return dict(sorted(routes.items()))

    def exposition(self) -> bytes:
        return generate_latest(self._registry)

    def watching(self, app: ASGIApp, routes: Collection[str]) -> ASGIApp:
        """Count and time the app's requests. Any path but `routes` is "other", to bound labels."""

        async def watched(scope: Scope, receive: Receive, send: Send) -> None:
            route = scope["path"] if scope["path"] in routes else "other"
            started = time.perf_counter()

            async def counting(message: Message) -> None:
                if message["type"] == "http.response.start":
                    self._requests.labels(self._model, route, message["status"]).inc()
                    self._seconds.labels(self._model, route).observe(time.perf_counter() - started)
                await send(message)

            await app(scope, receive, counting)

        return watched

    def collect(self) -> Iterator[Metric]:
        """Give the registry the figures that the run itself keeps."""
        status, sums = self.status(), self._backend.published.totals
        totals = [(f"{name}_total", _TOTALS[name], n) for name, n in sums.items()]
        for name, meaning, value in (*_figures(status), *totals):
            if isinstance(value, int | float):
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = kind(f"tnkf_{name}", meaning, labels=["model"])
                family.add_metric([self._model], value)
                yield family
        reasons = CounterMetricFamily(
            "tnkf_rows_skipped_by_reason",
            "Rows that could not be used.",
            labels=["model", "reason"],
        )
        for reason, count in status.skipped_by_reason.items():
            reasons.add_metric([self._model, reason], count)
        yield reasons


def listed_snapshot(info: SnapshotInfo) -> Snapshot:
    return Snapshot(id=info.id, rows=info.rows, bytes=info.bytes, created=info.created)


def _samples(metric: Counter | Histogram, suffix: str) -> list[tuple[dict[str, str], float]]:
    samples = (sample for family in metric.collect() for sample in family.samples)
    return [(sample.labels, sample.value) for sample in samples if sample.name.endswith(suffix)]


def _figures(status: Status) -> Iterator[Figure]:
    yield "ready", "1 where /readyz says so, else 0.", int(status.not_ready is None)
    yield "rows_learned_total", "Rows that the model has learned.", status.rows
    yield "rows_skipped_total", "Rows that could not be used.", status.skipped
    yield "rows_waiting", "Rows that have arrived and are queued.", status.waiting
    yield "forgetting", "The forgetting factor in effect.", status.learner.get("forgetting")
    least = status.learner.get("least_forgetting")
    yield "least_forgetting", "The lowest forgetting factor of the last rows.", least
    yield "keys", "Keys that have a model.", status.learner.get("keys")
    yield "store_bytes", "The size of the whole store.", status.store_bytes
    yield "pending_labels", "Predictions that wait for a late label.", status.pending_labels
    last_row = status.last_row_at and status.last_row_at.timestamp()
    yield "last_row_timestamp_seconds", "When a row was last learned and scored.", last_row
    if status.snapshots:
        newest = status.snapshots[-1]
        taken = newest.created.timestamp()
        yield "snapshot_rows", "Rows in the newest snapshot.", newest.rows
        yield "snapshot_timestamp_seconds", "When the newest snapshot was taken.", taken
        yield "snapshot_age_seconds", "How old the newest snapshot is.", max(time.time() - taken, 0)
    for name, value in status.metrics.items():
        yield name, f"Test-then-train {name} over all rows.", value
    for name, value in status.recent_metrics.items():
        yield f"recent_{name}", f"Test-then-train {name} over the last {RECENT_ROWS} rows.", value
    for name, count in status.connections or ():
        suffix = "" if name == "open" else "_total"
        yield f"connections_{name}{suffix}", f"Producers' {name} connections.", count
