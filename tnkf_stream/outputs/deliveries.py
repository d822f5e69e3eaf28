"""Waiting until a broker has acknowledged what it was sent."""

import time
from collections.abc import Callable

from tnkf_stream.outputs.destinations import Undelivered
from tnkf_stream.sources.feeds.brokers import ANSWER_SECONDS
from tnkf_stream.sources.feeds.feed import Outage

STEP_SECONDS = 0.1


class Deliveries:
    def __init__(self, name: str) -> None:
        self._name = name
        self.outage = Outage(name, "the destination of the answers cannot be used just now")

    def wait(
        self, step: Callable[[], bool], why: Callable[[], str], is_stopping: Callable[[], bool]
    ) -> None:
        """Call `step`, which waits briefly, until it says that nothing is left."""
        patient_until = time.monotonic() + ANSWER_SECONDS
        while not step():
            if time.monotonic() > patient_until:
                self.outage.begin(why())
                if is_stopping():
                    raise Undelivered(self._name, why())
        self.outage.end()
