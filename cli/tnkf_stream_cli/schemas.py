"""Writes schemas/ from the code: `python -m tnkf_stream_cli.schemas schemas`."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tnkf_stream.service.app import openapi_document
from tnkf_stream.sources.sockets.messages import json_schemas
from tnkf_stream.store.tables import render_sql
from tnkf_stream.training.plan.settings import Settings
from tnkf_stream_cli.output import reports
from tnkf_stream_cli.output.reports import TuneReport
from tnkf_stream_cli.output.store_reports import RollbackReport

_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
_MODELS: dict[str, type[BaseModel]] = {
    "settings": Settings,
    "output.train": reports.TrainReport,
    "output.score": reports.ScoreReport,
    "output.predict": reports.PredictReport,
    "output.info": reports.InfoReport,
    "output.snapshots": reports.SnapshotsReport,
    "output.rollback": RollbackReport,
    "output.send": reports.SendReport,
    "output.tune": TuneReport,
}


def render() -> dict[str, str]:
    """Return the text of each file, by its name."""
    documents: dict[str, Any] = {
        f"{name}.schema.json": _DIALECT | model.model_json_schema()
        for name, model in _MODELS.items()
    }
    documents |= json_schemas() | {"openapi.json": openapi_document()}
    texts = {name: json.dumps(document, indent=2) + "\n" for name, document in documents.items()}
    return texts | {f"store.{name}.sql": render_sql(name) for name in ("sqlite", "postgresql")}


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "schemas")
    folder.mkdir(exist_ok=True)
    for name, text in render().items():
        (folder / name).write_text(text, encoding="utf-8")
