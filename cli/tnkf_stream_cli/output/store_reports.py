"""What `--json` prints for the commands that change a model's history."""

from pydantic import BaseModel, ConfigDict


class RollbackReport(BaseModel):
    """The result of `rollback`."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    model: str
    snapshot: int | None
    """The new newest snapshot, a copy of the one that was named. Null for a dry run."""
    rows: int
    """Rows that the model holds afterwards."""
    dropped_rows: int
    """Rows that were learned after the snapshot, or that waited in the journal."""
    dropped_snapshots: list[int]
    saved_rows: int | None
    """Rows written by --save-rows. They include any that training skipped."""
