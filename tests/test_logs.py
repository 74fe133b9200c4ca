"""The log: its filter, its JSON, and its form in the journal."""

import json
import os
import re
import signal
import socket
import subprocess

import pytest

from conftest import WEIR, weir
from test_services import NULL_WIRE
from weirlab.appliance import Appliance, wait_for

TIME_STAMP = r"\d{4}-\d\d-\d\dT"


@pytest.fixture
def config(folder):
    """`weir check` warns of it once."""
    path = folder / "weir.toml"
    path.write_text(NULL_WIRE.replace("net_null0,no-rx=1", "net_pcap0,rx_pcap=absent.pcap"))
    return path


def environment(**variables):
    own = ("RUST_LOG", "WEIR_LOG_FORMAT", "JOURNAL_STREAM")
    return {key: value for key, value in os.environ.items() if key not in own} | variables


def test_rust_log_filters_by_level_and_by_module(config):
    def log(**variables):
        return weir("check", config, env=environment(**variables)).stderr

    assert re.match(f"{TIME_STAMP}\\S+ +WARN .*absent.pcap", log())
    assert log(RUST_LOG="error") == "" and log(RUST_LOG="warn,weir::commands=off") == ""
    assert "absent.pcap" in log(RUST_LOG="off,weir::commands=warn")
    assert all(part in log(RUST_LOG="a=b=c") for part in ("RUST_LOG is ignored", "absent.pcap"))
    failed = weir("check", "absent.toml", env=environment(RUST_LOG="off"))
    assert failed.stderr.startswith("weir: absent.toml")


def test_the_journal_gets_priorities_and_no_time_stamps(config, folder):
    def log(stream_of):
        with (folder / "log").open("w+") as file:
            stat = os.stat(stream_of or file.name)
            variables = environment(JOURNAL_STREAM=f"{stat.st_dev}:{stat.st_ino}")
            subprocess.run([WEIR, "check", config], stderr=file, env=variables, check=True)
        return (folder / "log").read_text()

    assert log(None).startswith("<4>WARN ") and not re.search(TIME_STAMP, log(None))
    assert re.match(TIME_STAMP, log(config)), "standard error is not the stream that is named"


def test_both_processes_log_json_with_fields(folder):
    running = Appliance(WEIR, folder, NULL_WIRE)
    command = [WEIR, "run", running.config, "--log-format", "json", "--verbose"]
    with running.log_file.open("w") as log:
        process = subprocess.Popen(command, stderr=log, env=environment())
    try:
        wait_for("weir to start", lambda: '"forwarding"' in running.log)
        with socket.create_connection(("127.0.0.1", running.port)) as client:
            client.sendall(b"non sense\r\n\r\n")
        wait_for("the services to log", lambda: "weir_services" in running.log)
        process.send_signal(signal.SIGTERM)
        assert process.wait(20) == 0
    finally:
        process.kill()
    events = [json.loads(line) for line in running.log.splitlines()]
    assert all({"timestamp", "level", "message", "target"} <= event.keys() for event in events)
    [counts] = [event for event in events if "received" in event]
    assert (counts["link"], counts["received"], counts["dropped"]) == ("download", 0, 0)


def test_a_failure_is_json_too():
    done = weir("check", "absent.toml", env=environment(WEIR_LOG_FORMAT="json"))
    event = json.loads(done.stderr)
    assert (done.returncode, event["level"]) == (1, "ERROR") and "absent.toml" in event["message"]
