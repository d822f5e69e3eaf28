"""Algorithm 1 of the paper: a Kalman filter on the dual weights, in tensor-train form."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints, State
from tnkf_stream.dual.filter import algebra, rank_one
from tnkf_stream.dual.filter.algebra import Vector
from tnkf_stream.dual.filter.truncation import Truncation
from tnkf_stream.errors import DivergenceError
from tnkf_stream.tt import matrices, packed, vectors
from tnkf_stream.tt.packed import Packed
from tnkf_stream.tt.packed_rounding import NO_CAP, round_train

# Where P has no cap. Past these a row takes seconds; the second lets exact runs reach 1,024 rows.
RUNAWAY_RANK = 256
RUNAWAY_RANK_EXACT = 1024
# Exact arithmetic never lets ‖P‖ pass the prior's norm, forgetting aside.
RUNAWAY_NORM = 10.0
RUNAWAY_INNOVATION = 1e6

_RANK_ADVICE = "set max_rank for P and k (--max-rank P=8,k=4), or a larger eps"
_NUMBER_ADVICE = (
    "lower prior_variance or gamma, raise noise_variance, tighten eps for k and P, "
    "or bring forgetting nearer to 1"
)


class Steps(NamedTuple):
    """What the filter saw at each row before it learned it.

    `forecasts` and `innovations` have shape (rows, outputs), and `variances` (rows,). A forecast
    and its variance leave out the row's 1/γ entry and the noise.
    """

    forecasts: Floats
    variances: Floats
    innovations: Floats


class DualFilter:
    """The posterior N(m, P) of the weights. Several right-hand sides share one P.

    The covariance and the means are replaced, never changed, so copies can share them and a step
    that fails leaves no trace.
    """

    def __init__(
        self,
        modes: Ints,
        outputs: int,
        *,
        prior_variance: float,
        ridge: float,
        forgetting: float,
        rules: Mapping[str, Truncation],
        target_scale: float,
    ) -> None:
        self.modes = modes
        self.ridge = ridge
        self.forgetting = forgetting
        self.rules = rules
        self.target_scale = target_scale
        zero = packed.pack(vectors.constant(modes.tolist(), 0.0))
        self.means: list[Vector] = [algebra.dense(zero) if rules["m"].exact else zero] * outputs
        # P is held in units of the prior variance, which keeps its numbers in range.
        self.prior_variance = prior_variance
        self.covariance = packed.pack(matrices.identity(modes.tolist()))
        self.norm_bound = math.sqrt(modes.prod())
        self.last_ranks: dict[str, int | None] = {"c": None, "k": None}

    @property
    def has_rank_one(self) -> bool:
        return all(self.rules[name].max_rank == 1 for name in ("m", "c", "P"))

    def step(self, row: Vector, anchor: Ints, targets: Floats, noise: float) -> Steps:
        """Learn the equation `row · α = targets` (outputs,), whose 1/γ stands at `anchor` (1,)."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._step(row, anchor, targets, noise / self.prior_variance)
        except (np.linalg.LinAlgError, ZeroDivisionError):
            raise _numbers_ran_away() from None

    def run_rank_one(self, rows: Floats, anchors: Ints, targets: Floats, noise: Floats) -> Steps:
        """Do `step` for each of many rows of rank 1, given as factors, where `has_rank_one`."""
        means = np.array([mean.data for mean in self.means])
        covariance = self.covariance._replace(data=self.covariance.data.copy())
        forecasts, variances, innovations = rank_one.run(
            means,
            covariance.data,
            self.modes,
            rows,
            anchors,
            targets,
            noise / self.prior_variance,
            self.ridge,
            self.forgetting,
        )
        trains: list[Vector] = [Packed(data, self.modes, covariance.ranks) for data in means]
        self._accept(trains, covariance, innovations)
        self.last_ranks = {"c": 1, "k": 1}
        return Steps(forecasts, variances * self.prior_variance, innovations)

    def covariance_norm(self, size: int) -> float:
        """Return the Frobenius norm of P's leading `size` rows and columns."""
        covariance = self.covariance
        if size == self.modes.prod():
            squared = packed.inner(covariance, covariance)
        else:
            mask = vectors.leading_ones(self.modes.tolist(), size)
            cores = packed.unpack_matrix(covariance)
            squared = vectors.inner(vectors.multiply(cores, matrices.outer(mask, mask)), cores)
        return self.prior_variance * math.sqrt(max(squared, 0.0))

    def ranks(self) -> dict[str, int | None]:
        """Return the largest rank of m, c, k and P; None for one held as a plain array."""
        means = max(algebra.rank(mean) or 0 for mean in self.means) or None
        return {"m": means, **self.last_ranks, "P": algebra.rank(self.covariance)}

    def state(self) -> State:
        return {
            "means": [
                packed.unpack_vector(mean) if isinstance(mean, Packed) else mean.copy()
                for mean in self.means
            ],
            "covariance_over_prior": packed.unpack_matrix(self.covariance),
            "norm_bound": self.norm_bound,
            "last_ranks": dict(self.last_ranks),
        }

    def restore(self, state: State) -> None:
        self.means = [
            packed.pack(mean) if isinstance(mean, list) else np.array(mean)
            for mean in state["means"]
        ]
        self.covariance = packed.pack(state["covariance_over_prior"])
        self.norm_bound = state["norm_bound"]
        self.last_ranks = dict(state["last_ranks"])

    def _step(self, row: Vector, anchor: Ints, targets: Floats, noise: float) -> Steps:
        modes, rules = self.modes, self.rules
        covariance = self.covariance
        if self.forgetting < 1:
            covariance = packed.scale(covariance, 1 / self.forgetting)
        spread = algebra.matvec(covariance, modes, row)
        explained = algebra.dot(row, spread)
        own_variance = packed.entries_at(covariance, modes, anchor, anchor)[0]
        own_share = self.ridge * (
            2 * algebra.entries(spread, anchor)[0] - self.ridge * own_variance
        )
        # The gain is direction / total. Rounding is relative, so the division can wait.
        direction = algebra.rounded(algebra.rounded(spread, modes, rules["Pc"]), modes, rules["k"])
        total = explained + noise
        ranks = {"c": algebra.rank(row), "k": algebra.rank(direction)}
        covariance = self._downdated(covariance, direction, -1 / total)
        if rules["m"].exact:
            row, direction = algebra.dense(row), algebra.dense(direction)
        fitted = np.array([algebra.dot(row, mean) for mean in self.means])
        own = np.array([algebra.entries(mean, anchor)[0] for mean in self.means])
        innovations = targets - fitted
        means = [
            algebra.rounded(algebra.add(mean, direction, innovation / total), modes, rules["m"])
            for mean, innovation in zip(self.means, innovations.tolist(), strict=True)
        ]
        self._accept(means, covariance, innovations[None])
        self.last_ranks = ranks
        variance = (explained - own_share) * self.prior_variance
        return Steps((fitted - self.ridge * own)[None], np.array([variance]), innovations[None])

    def _downdated(self, covariance: Packed, direction: Vector, weight: float) -> Packed:
        """Round `covariance + weight · direction · directionᵀ`."""
        rule = self.rules["P"]
        # The outer product's singular values are the pairs σ_i·σ_j, so its leading r hold no
        # σ_i past i = (r + 1)/2. Cutting the vector first keeps the product small.
        useful = (rule.max_rank + 1) // 2
        if not isinstance(direction, Packed) or max(direction.ranks.tolist()) > useful:
            cut = Truncation(rule.tolerance / 2, useful)
            direction = algebra.as_train(direction, self.modes, cut)
        limit = RUNAWAY_RANK_EXACT if rule.exact else RUNAWAY_RANK
        uncapped = rule.max_rank == NO_CAP
        if uncapped and (rank := max(direction.ranks.tolist()) ** 2) > 2 * RUNAWAY_RANK_EXACT:
            raise DivergenceError(f"the rank of k·kᵀ ran away to {rank}: {_RANK_ADVICE}")
        result = round_train(packed.add(covariance, packed.outer_square(direction), weight), *rule)
        if uncapped and (rank := max(result.ranks.tolist())) > limit:
            raise DivergenceError(f"the rank of P ran away to {rank}: {_RANK_ADVICE}")
        return result

    def _accept(self, means: list[Vector], covariance: Packed, innovations: Floats) -> None:
        bound = self.norm_bound
        if self.forgetting < 1:
            for _ in range(len(innovations)):  # A power would round differently for each batch.
                bound /= self.forgetting
        norm = math.sqrt(abs(packed.inner(covariance, covariance)))
        if not (
            norm < min(RUNAWAY_NORM * bound, 1e120)
            and np.abs(innovations).max() <= RUNAWAY_INNOVATION * self.target_scale
            and all(np.isfinite(m.data if isinstance(m, Packed) else m).all() for m in means)
        ):
            raise _numbers_ran_away()
        self.means, self.covariance, self.norm_bound = means, covariance, bound


def _numbers_ran_away() -> DivergenceError:
    return DivergenceError(f"the dual filter's numbers ran away: {_NUMBER_ADVICE}")
