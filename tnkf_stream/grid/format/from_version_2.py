"""Turns the state of release 0.2.0 into today's. There, scalars had places in float arrays."""

import numpy as np

from tnkf_stream.arrays import Floats, State
from tnkf_stream.grid.settings import TARGET

_TRAIN = (
    "steps log_noise recent_error log_level_rate last_surprise log_slow_fade momentum_square "
    "recent_surprise fade faded_since_prior cursor wild_share sign faded peak_fade "
    "usual_model_variance sampling_phase share_at_centre"
)
_RECORD = (
    "log_running_noise log_lasting_noise log_off_grid log_growth usual_height loss next_loss "
    "running_loss hits"
)
_BANDS = (
    "lowest agreement error_square past_loss past_lasting_loss past_weight young_deviation "
    "softening log_lateness n_late has_series"
)


def from_version_2(old: State, fresh: State) -> State:
    """`fresh` is the state of a new model. Entries that today's format lacks are ignored."""
    lasting = old | {"reservoir": old["memory"], "since": old["lasting_since"], "former_since": 0}
    lasting["fitted_until"] = old["last_refit"]
    lasting["plan"] = old["plan"] and old["plan"] | {"running": None}
    if fitted := old["fitted"]:
        predictor = fitted["model"] | {"first": _train(fitted["model"]["first"])}
        lasting["fitted"] = fitted | {"model": predictor}
    clock = old["clock"] | {"likeliest": old["clock"]["name"]}
    parts = {"running": fresh["running"] | _running(old), "lasting": lasting, "stack": _stack(old)}
    return fresh | {"schema": old["schema"], "clock": clock} | parts


def _running(old: State) -> State:
    effects = old["effects"]
    return old | {
        "trains": [_train(train) for train in old["trains"]],
        "effects": {
            "entries": _named(effects["entries"], "key last_row visits usual_size"),
            "evidence": _named(effects["evidence"], "precision information faded_at"),
            "priors": _named(effects["priors"], "log_variance slope_square n_updates"),
            "word_columns": effects["word_columns"],
            "occupancy": _named(effects["counts"], "held turned_away"),
        },
        "tally": _named(old["tally"], "total runs run_length"),
        "window": old["window"] | {"spacing": _named(old["corrector"]["distances"], "seen usual")},
        "since": old["running_since"],
    }


def _stack(old: State) -> State:
    bands = old["bands"]
    quantiles, rest = np.split(bands["summaries"], [-3], axis=2)
    summaries = _named(rest, "gaussian_factor bias n_seen") | {"quantiles": quantiles}
    status, parts = _named(bands["scalars"], _BANDS), old["memory"]["parts"]
    held = [old["window"]["rows"][: old["age"]], *(part["rows"] for part in parts)]
    targets, lowest = np.concatenate([rows[:, TARGET] for rows in held]), status["lowest"]
    status["n_nonnegative"] = np.where(lowest < 0, -np.inf, old["n_rows"] * (lowest < np.inf))
    status["lowest"] = np.array([targets.min(initial=np.inf)])
    status["highest"] = np.array([targets.max(initial=-np.inf)])
    return {
        "running_weights": old["corrector"]["mixers"],
        "lasting_weights": old["lasting_mixers"],
        "lasting_errors": old["window"]["lasting_errors"],
        "recent": old["recent"],
        "bands": bands
        | {
            "blends": bands["mixers"],
            "records": _named(bands["records"], _RECORD),
            "calibration": {"counts": bands["counts"], "summaries": summaries},
            "status": status,
        },
    }


def _train(old: State) -> State:
    return old | {"status": _named(old["scalars"], _TRAIN)}


def _named(array: Floats, names: str) -> State:
    """Return the records whose fields lie along the array's last axis."""
    return dict(zip(names.split(), np.moveaxis(np.atleast_2d(array), -1, 0), strict=True))
