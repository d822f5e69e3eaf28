"""What the settings tell the readers, and what the readers' findings add to the settings."""

from dataclasses import replace

import pyarrow as pa

from tnkf_stream.features.table import Table
from tnkf_stream.sources.rows.conventions import NOMINAL, WEIGHT, Conventions
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.training.plan.choosing import resolve_names
from tnkf_stream.training.plan.settings import Settings

_ROWS_CHECKED = 200


def options_for(settings: Settings, options: ReadOptions) -> ReadOptions:
    """Return the options with the columns that tell the time, or cannot."""
    lists = (*(settings.ignore or ()), *(settings.categorical or ()), *(settings.series or ()))
    names = (settings.target, settings.weight, *lists, *(n for t in lists for n in t.split(",")))
    reserved = tuple(dict.fromkeys(filter(None, names)))
    return replace(options.keeping(settings.key), time=settings.time, reserved=reserved)


def settings_for(
    settings: Settings, rows: pa.RecordBatch, conventions: Conventions | None, *, live: bool
) -> Settings:
    """Spell the columns as `rows` do, and give them the roles that their reading implies."""
    settings = resolve_names(settings, rows.schema.names, live=live)
    if conventions is None:
        return settings
    changes: dict[str, object] = {}
    if split := conventions.split_time:
        if settings.time in split.parts.values():
            changes["time"] = split.name
        if settings.features and not set(split.parts.values()).isdisjoint(settings.features):
            kept = [name for name in settings.features if name not in split.replaced]
            changes["features"] = list(dict.fromkeys([split.name, *kept]))
    taken = {settings.target, settings.key, settings.time, settings.weight}
    weights = [name for name in conventions.with_form(WEIGHT) if name not in taken]
    if weights and settings.weight is None and settings.solver == "grid":
        changes["weight"] = weights[0]
    codes = [n for n in rows.schema.names if n not in taken and _holds_codes(n, rows, conventions)]
    if codes:
        changes["categorical"] = list(dict.fromkeys([*(settings.categorical or ()), *codes]))
    return settings.model_copy(update=changes)


def _holds_codes(name: str, rows: pa.RecordBatch, conventions: Conventions) -> bool:
    """Say whether a model would take for quantities or dates what is known to be neither."""
    style = conventions.style_of(name)
    if style.kind != "text":
        return style.kind == "number" and style.form == NOMINAL
    table = Table.from_arrow(rows.select([name]).slice(0, _ROWS_CHECKED))
    return bool(table.numbers if style.form == NOMINAL else table.texts)
