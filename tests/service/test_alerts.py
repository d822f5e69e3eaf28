"""The manual's alert rules, run by Prometheus's own tool."""

import json
import re
import shutil
import subprocess

import pytest

from tests.service.test_docs import SERVING

DAY = 1440  # In samples, which lie a minute apart.
HEALTHY = {
    "tnkf_ready": f"1x{DAY + 60}",
    "tnkf_last_row_timestamp_seconds": f"0+60x{DAY + 60}",
    "tnkf_rows_scored_total": f"0+2x{DAY + 60}",
    "tnkf_squared_error_total": f"0+1x{DAY + 60}",
}


@pytest.mark.skipif(shutil.which("promtool") is None, reason="promtool is not installed")
@pytest.mark.parametrize(
    ("changes", "firing"),
    [
        ({}, None),
        ({"tnkf_ready": f"1x{DAY} 0x60"}, "NotLearning"),
        ({"tnkf_last_row_timestamp_seconds": f"0+60x{DAY} {60 * DAY}x60"}, "NotLearning"),
        ({"tnkf_squared_error_total": f"0+1x{DAY} {DAY}+3x60"}, None),
        ({"tnkf_squared_error_total": f"0+1x{DAY} {DAY}+5x60"}, "ErrorsDoubled"),
        ({"tnkf_squared_error_total": f"0+1x{DAY + 30} 0+1x30"}, None),
    ],
    ids=["healthy", "store fails", "no rows", "a little worse", "much worse", "sum restarts"],
)
def test_each_rule_fires_for_its_trouble_alone(tmp_path, changes, firing):
    (tmp_path / "rules.yml").write_text(re.search(r"```yaml\n(.*?)```", SERVING, re.DOTALL)[1])
    series = [
        {"series": f'{name}{{model="default"}}', "values": values}
        for name, values in (HEALTHY | changes).items()
    ]
    fired = [{"exp_labels": {"model": "default"}}]
    checks = [
        {"eval_time": "25h", "alertname": name, "exp_alerts": fired * (name == firing)}
        for name in ("NotLearning", "ErrorsDoubled")
    ]
    case = {"interval": "1m", "input_series": series, "alert_rule_test": checks}
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": ["rules.yml"], "tests": [case]}))
    command = ["promtool", "test", "rules", "test.yml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
