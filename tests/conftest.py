"""Tests of the built program. $WEIR names it; the default is the debug build."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from weirlab.appliance import TARGET, Appliance
from weirlab.wire import Wire

WEIR = Path(os.environ.get("WEIR", TARGET / "debug/weir")).resolve()


def pytest_collection_modifyitems(items):
    """By then scripts/test has finished its other parts, which would compete for the CPUs."""
    items.sort(key=lambda item: item.get_closest_marker("real_clock") is not None)


def need(condition, what):
    """Skips the test, loudly, or in CI fails it."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"NOT RUN: it needs {what}")


def need_tools(*tools):
    for tool in tools:
        need(shutil.which(tool), f"{tool}, which scripts/test installs")


def weir(*words, **options):
    line = [WEIR, *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, timeout=120, **options)


@pytest.fixture
def folder():
    """Its path is short enough for a Unix socket."""
    with tempfile.TemporaryDirectory(prefix="weir-") as path:
        yield Path(path)


@pytest.fixture
def appliance(folder):
    """Makes an Appliance from a configuration's text."""
    return lambda config: Appliance(WEIR, folder, config)


@pytest.fixture
def namespaces():
    need(os.geteuid() == 0, "root, for network namespaces")
    need_tools("ip", "ethtool", "iperf3", "ping")


@pytest.fixture
def cpus():
    """Two CPUs that may be packet cores."""
    allowed = sorted(os.sched_getaffinity(0))
    need(len(allowed) >= 2, "two CPUs")
    return allowed[-2:]


@pytest.fixture
def wire(namespaces):
    with Wire() as wire:
        yield wire
