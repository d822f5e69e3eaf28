"""A real Ray cluster of two nodes on loopback, in a process of its own.

It prints its address, then obeys one command a line, and shuts down when its input ends.
"""

import json
import os
import sys

from tnkf_stream.cluster.runtime import NO_ACCELERATORS, loopback_only

NODE = {"num_cpus": 1, "object_store_memory": 80 * 2**20, "resources": NO_ACCELERATORS}


def workers_of(node):
    import psutil  # Ray brings it.

    raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
    found = []
    for child in raylet.children(recursive=True):
        try:
            if "ray::KeyWorker" in " ".join(child.cmdline()):
                found.append(child)
        except psutil.NoSuchProcess:
            continue
    return found


def obey(cluster, head, other, command):
    """Return how many workers each node had."""
    workers = [workers_of(head), workers_of(other) if other in cluster.worker_nodes else []]
    if command == "kill worker":
        workers[0][0].kill()  # Not the other node's, which is to die with its node.
    elif command == "kill node":
        for worker in workers[1]:
            worker.kill()
        cluster.remove_node(other, allow_graceful=False)
    return list(map(len, workers))


def main():
    with loopback_only():
        from ray.cluster_utils import Cluster

        cluster = Cluster()
        try:
            quick = {"health_check_period_ms": 300, "health_check_initial_delay_ms": 1000}
            head = cluster.add_node(include_dashboard=False, _system_config=quick, **NODE)
            other = cluster.add_node(**NODE)
            names = "RAY_AUTH_MODE", "RAY_AUTH_TOKEN"
            access = {name: os.environ[name] for name in names}
            print(json.dumps({"address": cluster.address, "environment": access}), flush=True)
            for line in sys.stdin:
                print(json.dumps(obey(cluster, head, other, line.strip())), flush=True)
        finally:
            cluster.shutdown()


if __name__ == "__main__":
    main()
