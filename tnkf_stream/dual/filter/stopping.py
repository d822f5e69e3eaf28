"""Early stopping."""

from dataclasses import dataclass


@dataclass
class EarlyStop:
    """Stops once a condition has held for `patience` rows on end.

    One condition is on P: its norm is at most `norm` and its change at most `change`, as far as
    those are set. The other is on the KKT residual, the error of a dual equation before it is
    learned.

    >>> stop = EarlyStop(norm=None, change=None, residual=0.1, patience=2)
    >>> [stop.update(0.0, residual) for residual in (0.05, 0.3, 0.05, 0.05)]
    [False, False, False, True]
    """

    norm: float | None
    change: float | None
    residual: float | None
    patience: int
    last_norm: float | None = None
    settled_rows: int = 0
    fitted_rows: int = 0
    reason: str | None = None

    @property
    def watches_norm(self) -> bool:
        return self.norm is not None or self.change is not None

    @property
    def active(self) -> bool:
        return self.watches_norm or self.residual is not None

    def update(self, norm: float, residual: float) -> bool:
        """Take in one row, and say whether to stop."""
        change = float("inf") if self.last_norm is None else abs(norm - self.last_norm)
        settled = (
            self.watches_norm
            and (self.norm is None or norm <= self.norm)
            and (self.change is None or change <= self.change)
        )
        fitted = self.residual is not None and residual <= self.residual
        self.last_norm = norm
        self.settled_rows = self.settled_rows + 1 if settled else 0
        self.fitted_rows = self.fitted_rows + 1 if fitted else 0
        if self.settled_rows >= self.patience:
            self.reason = f"the norm of P settled at {norm:.4g}"
        elif self.fitted_rows >= self.patience:
            self.reason = f"the KKT residual stayed within {self.residual:g}"
        return self.reason is not None
