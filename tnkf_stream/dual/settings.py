"""The dual solver's settings, once they are checked."""

from collections.abc import Mapping
from dataclasses import dataclass

from tnkf_stream.dual.autotune import Choice, Regime
from tnkf_stream.dual.filter.stopping import EarlyStop
from tnkf_stream.dual.filter.truncation import Truncation
from tnkf_stream.dual.problem.kernels import Kernel


@dataclass(frozen=True)
class DualSettings:
    """The kernel's σ² is in `given`, or left to the search. `stop` is a pattern to be copied."""

    kernel: Kernel
    given: Choice
    forgetting: float
    rules: Mapping[str, Truncation]
    constraint: bool
    stop: EarlyStop
    seed: int

    @property
    def regime(self) -> Regime:
        if not all(self.rules[name].exact for name in ("m", "c", "k", "Pc")):
            return "rounded"
        if self.rules["P"].exact:
            return "exact"
        return "plain" if self.rules["P"].max_rank == 1 else "rounded"

    @property
    def shuffles(self) -> bool:
        """Say whether rows are best learned in random order rather than in anchor order.

        Anchor order keeps the ranks of m and P low. Where those cannot grow, random order gives a
        better model. An early stop needs it, or whole classes and regions would go unseen.
        """
        return self.stop.active or (self.rules["m"].exact and self.rules["P"].max_rank == 1)
