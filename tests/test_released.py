"""The last release's files still load. `scripts/released --record` renews them at a release."""

import csv
import json
import re
import shutil
import tomllib

import pytest

from conftest import weir
from weirlab.released import RELEASED, STATE_CONFIG, STATE_FILE, SUBSCRIBER_FILES

CONFIGS = RELEASED / "configs"
TIMES = re.compile(r'(\b(?:duration|warmup|start|start_spread|stop|at) = "[\d.]+)(m?s)"')


def test_its_sample_configurations_are_valid():
    samples = [path for path in CONFIGS.glob("**/*.toml") if path.parent.name != "scenarios"]
    assert samples
    assert [done.stderr for path in samples if (done := weir("check", path)).returncode] == []


def test_its_scenarios_run_in_every_variant(folder):
    """The times at which things happen are divided by a thousand, to keep the runs short."""
    scenarios = list(shutil.copytree(CONFIGS / "scenarios", folder / "copy").glob("*.toml"))
    assert scenarios
    for path in scenarios:
        text = TIMES.sub(
            lambda time: time[1] + {"s": 'ms"', "ms": 'us"'}[time[2]], path.read_text()
        )
        path.write_text(text)
        done = weir("sim", path, "--json")
        assert done.returncode == 0, done.stderr
        variants = tomllib.loads(text).get("variants", ["the only one"])
        assert len(json.loads(done.stdout)["variants"]) == len(variants), path.name


@pytest.mark.parametrize("files", [SUBSCRIBER_FILES, [STATE_FILE]], ids=["samples", "last good"])
def test_its_subscribers_have_their_plans(appliance, folder, files):
    for name in files:
        shutil.copy((RELEASED if name == STATE_FILE else CONFIGS) / name, folder)
    with (CONFIGS / SUBSCRIBER_FILES[0]).open(encoding="utf-8") as devices:
        rows = {row["Circuit ID"]: row for row in csv.DictReader(devices)}
    with appliance(STATE_CONFIG) as running:
        assert running.ask("status")["subscribers"] == len(rows) > 0
        for name, row in rows.items():
            found = running.ask("subscriber", name)
            assert found["download"]["max_bps"] == float(row["Download Max Mbps"]) * 1e6
            assert row["Parent Node"] in [*found["sites"], ""]
