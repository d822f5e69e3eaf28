"""Successive halving: many candidates see a few rows, and the best few see them all."""

import math
from dataclasses import replace

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.training.models.keyed.placement import Placement
from tnkf_stream.training.plan.settings import Settings
from tnkf_stream.training.tuning.sample import Sample
from tnkf_stream.training.tuning.space import candidates
from tnkf_stream.training.tuning.trial import Trial, advance

# Each round keeps one candidate in so many, and gives them so many times the rows.
CUT = 3
MIN_ROWS = 30
MIN_FIRST_ROUND_ROWS = 300


def round_goals(n_rows: int, n_candidates: int) -> list[int]:
    """Return how many rows each round's candidates will have seen.

    >>> round_goals(18_000, 27), round_goals(1000, 27), round_goals(18_000, 3)
    ([2000, 6000, 18000], [333, 1000], [18000])
    """
    goals = [n_rows]
    while CUT ** len(goals) < n_candidates and goals[0] // CUT >= MIN_FIRST_ROUND_ROWS:
        goals.insert(0, goals[0] // CUT)
    return goals


def search(
    settings: Settings,
    sample: Sample,
    placement: Placement,
    *,
    trials: int,
) -> list[Trial]:
    """Return every candidate as it was after its last round, the winner first.

    Candidate 0 changes nothing. It is never dropped, so the winner is at least as good.
    """
    if sample.table.n_rows < MIN_ROWS:
        raise InputError(f"tuning needs {MIN_ROWS} usable rows, but found {sample.table.n_rows}")
    running = [
        Trial(number, Settings.parse(settings.given() | changes), changes)
        for number, changes in enumerate(candidates(settings, sample, trials))
    ]
    goals = round_goals(sample.table.n_rows, len(running))
    dropped: list[Trial] = []
    with placement.mapper(advance, sample) as advance_all:
        for number, goal in enumerate(goals, 1):
            plan = f"{len(running)} candidates on {goal:,} rows"
            logger.info("Round %d of %d: %s", number, len(goals), plan)
            kept = 0 if goal == goals[-1] else math.ceil(len(running) / CUT)
            done: list[Trial] = []
            for trial in advance_all([replace(trial, goal=goal) for trial in running]):
                done = _sort_and_free([*done, trial], kept)
            if kept:
                running = [trial for at, trial in enumerate(done) if at < kept or not trial.number]
                running = [trial for trial in running if trial.failure is None]
                going_on = {trial.number for trial in running}
                dropped[:0] = [trial for trial in done if trial.number not in going_on]
    ranked = done + dropped
    if ranked[0].error == math.inf:
        reason = ranked[0].failure or "no row could be scored"
        raise InputError(f"no candidate worked: {reason}")
    return ranked


def _sort_and_free(trials: list[Trial], kept: int) -> list[Trial]:
    """Rank the trials, and let go of the learners of those that cannot reach the next round."""
    return [
        trial if at < kept or not trial.number else replace(trial, learners={})
        for at, trial in enumerate(sorted(trials, key=lambda trial: trial.standing))
    ]
