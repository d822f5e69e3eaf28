"""Printing what `train --dry-run` found."""

from tnkf_stream.jobs.dry_run import dry_run
from tnkf_stream.jobs.requests import Request
from tnkf_stream.training.plan.settings import Settings
from tnkf_stream_cli.output.console import count_rows, print_json, print_rows

_SAMPLE_WIDTH = 40


def show_dry_run(request: Request, settings: Settings, limit: int | None, *, as_json: bool) -> None:
    found = dry_run(request, settings, limit)
    if as_json:
        columns = [column._asdict() for column in found.columns]
        roles = {"target": found.plan.target, "task": found.plan.task, "columns": columns}
        print_json({"rows": found.n_rows} | roles | found.skips.facts())
        return
    rows = [(*column[:3], (column.sample or "")[:_SAMPLE_WIDTH]) for column in found.columns]
    print_rows([("Column", "Role", "Read as", "Sample"), *rows])
    skipped = f"{found.skips.count:,}" if found.skips.count else "none"
    print(f"\nWould learn {count_rows(found.n_rows)} and skip {skipped}. Nothing was stored.")
    print_rows([(each["where"], each["reason"]) for each in found.skips.first], indent="  ")
