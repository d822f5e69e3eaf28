"""Write this release's store of a run on Kafka: `python -m tests.golden.broker`."""

from pathlib import Path

import tnkf_stream
from benchmarks.live_brokers import mock_kafka
from tests.sources.feeds.support import ROWS
from tests.support import cli

N_LEARNED, N_PARTITIONS = 30, 3


def publish(broker, start, stop):
    for partition in range(N_PARTITIONS):
        broker.publish("rows", ROWS[start + partition : stop : N_PARTITIONS], partition)


def main():
    db = Path(__file__).resolve().parent / tnkf_stream.__version__ / "kafka.db"
    publish(broker := mock_kafka(), 0, N_LEARNED)
    cli("train", broker.address("rows"), "--db", db, "--limit", N_LEARNED, "--keep", 1)


if __name__ == "__main__":
    main()
