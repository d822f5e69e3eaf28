"""From a source's batch to rows that fit the plan, which a live stream's first rows may revise."""

import re
from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.notices import Notices, logger
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.cells import read_batch
from tnkf_stream.training.loop.renaming import RenameWatch
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.plan.adapting import options_for, settings_for
from tnkf_stream.training.plan.choosing import Choice, choose_quietly
from tnkf_stream.training.plan.first_rows import FirstRows
from tnkf_stream.training.plan.matching import ColumnMatcher, matched
from tnkf_stream.training.plan.roles import Plan
from tnkf_stream.training.plan.settings import Settings


class Intake:
    """Matches and reads each batch of one source.

    A live stream is learned from its first row, under the plan that its rows so far would get as
    a file. When more rows change that plan, a fresh model learns the earlier ones again.
    `save_before_batch` takes a snapshot that leaves the batch in hand to be read again.
    """

    def __init__(self, run: Run, name: str, save_before_batch: Callable[[], object]) -> None:
        self._run, self._name, self._save_before_batch = run, name, save_before_batch
        self._notices = Notices()
        self._matcher = ColumnMatcher({}, (), name, has_rare=run.has_rare_features)
        # The matcher itself names the columns that new data lacks from its start.
        goes_on = run.started and run.rows_read > 0
        self._renames = RenameWatch(name, run.model.columns() if goes_on else ())
        self._fitted: Plan | None = None
        self._of_pipe: Conventions | None = None

    def admit(self, batch: Batch) -> Batch:
        """Return the batch as the plan takes it, or raise InputError if no row can be used."""
        run = self._run
        if run.first_rows is not None:
            self._judge(run.first_rows, batch)
        if run.plan is not self._fitted:
            self._fitted, kinds = run.plan, run.expected or {}
            conventions = run.plan.known_live(kinds, run.live_options)
            self._matcher.refit(kinds, run.plan.known_names(), conventions)
        batch = self._matcher.match(batch, run.plan.target)
        self._renames.add(batch.rows.select(run.plan.feature_names(batch.rows.schema.names)))
        return batch

    def catch_up(self) -> None:
        """Learn the first rows again, if the model was started afresh and has not yet."""
        run, first = self._run, self._run.first_rows
        if first is not None and first.n_unlearned is not None:
            examples = run.examples(_read(first.rows, run.plan))
            if len(examples.places):
                run.learn(examples)
            run.skips.recount(first.n_unlearned - run.n_rows)
            first.n_unlearned = None

    def _judge(self, first: FirstRows, batch: Batch) -> None:
        run, earlier = self._run, first.rows
        self._of_pipe = batch.conventions or self._of_pipe
        grown = FirstRows(earlier)
        if grown.add(matched(batch.rows, set(earlier.schema.names))) or not run.started:
            try:
                choice, settings = self._choose(grown)
            except InputError:
                if not run.started:
                    run.keep_first_rows(grown)
                    raise
            else:
                self._adopt(choice, settings, first)
        run.keep_first_rows(grown)

    def _choose(self, first: FirstRows) -> tuple[Choice, Settings]:
        run = self._run
        options = replace(options_for(run.settings, run.live_options), known=self._of_pipe)
        sample = first.read(Reading(self._name, options, self._notices))
        settings = settings_for(run.settings, sample.rows, sample.conventions, live=True)
        choice = choose_quietly(settings, sample.rows, live=True, conventions=sample.conventions)
        return choice, settings

    def _adopt(self, choice: Choice, settings: Settings, first: FirstRows) -> None:
        run, plan = self._run, choice.plan
        has_new_roles = not run.started or _roles(plan) != _roles(run.plan)
        if has_new_roles and run.started:
            logger.info("More rows change the picture, so the first ones are learned again.")
        for warning in choice.warnings:
            self._notices.once(re.sub(r"[\d,]", "", warning), warning)
        for line in choice.summary if has_new_roles else ():
            logger.info("%s", line)
        if has_new_roles or _reads_otherwise(first.rows, plan, run.plan):
            if run.restart(plan, settings):
                self._save_before_batch()
            self.catch_up()
        elif plan.conventions != run.plan.conventions:
            run.revise(plan)


def _roles(plan: Plan) -> Plan:
    labels = plan.labels if plan.task == "classification" else "text"
    return replace(plan, ignored=sorted(plan.ignored), labels=labels, conventions=None)


def _read(rows: pa.RecordBatch, plan: Plan) -> Batch:
    return read_batch(Batch(rows), plan.known({}))[0]


def _reads_otherwise(rows: pa.RecordBatch, plan: Plan, other: Plan) -> bool:
    if plan.conventions == other.conventions:
        return False
    return not _read(rows, plan).rows.equals(_read(rows, other).rows)
