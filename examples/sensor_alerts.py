"""Sensors publish over MQTT, one of them drifts, and an alert comes out on another topic.

It needs the `mqtt` extra, and starts a mosquitto of its own on this machine.
"""

import json
import os
import queue
import random
import shutil
import socket
import subprocess
import sysconfig
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

PUMPS = ("pump-1", "pump-2", "pump-3")
READINGS, DRIFT_STARTS = 300, 280


def start(stack: ExitStack, ready: str, *command: Any) -> None:
    """Run a program until the stack closes, and wait until it says that it is ready."""
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    stack.callback(process.communicate)
    stack.callback(process.terminate)
    if not any(ready in line for line in process.stderr or ()):
        raise SystemExit(f"{command[0]} did not start")


mosquitto = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
if mosquitto is None:
    raise SystemExit("install the mosquitto broker first")
program = shutil.which("tnkf-stream", path=sysconfig.get_path("scripts")) or "tnkf-stream"
with socket.create_server(("127.0.0.1", 0)) as spare:
    port = spare.getsockname()[1]
broker = f"mqtt://127.0.0.1:{port}"

with ExitStack() as stack:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    (folder / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    start(stack, "running", mosquitto, "-c", folder / "broker.conf")
    start(
        stack,
        "Reading rows",
        *(program, "train", f"{broker}/plant/+/data", "--target", "heat", "--key", "topic"),
        *("--emit", f"{broker}/alerts", "--emit-outside", "0.999", "--db", folder / "plant.db"),
    )

    alerts: queue.Queue[dict[str, Any]] = queue.Queue()
    subscribed = threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _, __, message: alerts.put(json.loads(message.payload))
    client.connect("127.0.0.1", port)
    client.subscribe("alerts", qos=1)
    client.loop_start()
    stack.callback(client.loop_stop)
    stack.callback(client.disconnect)
    subscribed.wait()

    rng = random.Random(0)
    for step in range(READINGS):
        for pump in PUMPS:
            load = rng.uniform(0, 1)
            drift = 1.5 * max(0, step + 1 - DRIFT_STARTS) if pump == "pump-2" else 0
            heat = 40 + 25 * load**2 + drift + rng.gauss(0, 0.5)
            client.publish(f"plant/{pump}/data", json.dumps({"load": load, "heat": heat}), qos=1)

    first_drifting_row = DRIFT_STARTS * len(PUMPS) + 2
    print(f"pump-2 drifts from row {first_drifting_row}")
    while True:
        alert = alerts.get(timeout=600)  # The first run on a machine compiles the learner.
        text = "row {row}: {key} is at {target:.1f}, outside {lower:.1f} to {upper:.1f}"
        is_real = alert["row"] >= first_drifting_row and "pump-2" in alert["key"]
        print("alert on" if is_real else "false alarm on", text.format(**alert))
        if is_real:
            break
