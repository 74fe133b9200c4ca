"""Runs `weir run` on a configuration, and reads its metrics and its control socket."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

CHECKOUT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", CHECKOUT / "target"))

T = TypeVar("T")


def release_binary() -> Path:
    """The program that $WEIR names, or else a fresh release build."""
    if "WEIR" in os.environ:
        return Path(os.environ["WEIR"]).resolve()
    build = "source scripts/common.sh && install_build_packages && cargo build --release --locked"
    subprocess.run(["bash", "-ec", build], cwd=CHECKOUT, check=True)
    return TARGET / "release/weir"


def install_packages(*packages: str) -> None:
    install = 'source scripts/common.sh && install_packages "$@"'
    subprocess.run(["bash", "-ec", install, "install", *packages], cwd=CHECKOUT, check=True)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def wait_for(what: str, condition: Callable[[], T | None], seconds: float = 30) -> T:
    """The first true value that `condition` gives."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.02)
    return value


class Refused(Exception):
    """weir's answer was an error."""


class Metrics:
    """One scrape."""

    def __init__(self, text: str) -> None:
        self.time = time.monotonic()
        self.text = text
        self.samples = [
            (name, dict(re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels)), float(value))
            for name, labels, value in re.findall(r"^(\w+)(\{.*\})? (\S+)$", text, re.M)
        ]

    def total(self, name: str, **labels: str) -> float:
        """The sum of the samples that have these labels. There must be one."""
        values = [v for n, own, v in self.samples if n == name and labels.items() <= own.items()]
        if not values:
            raise KeyError(f"no sample of {name} has {labels}")
        return sum(values)

    def rate_since(self, earlier: Self, name: str, **labels: str) -> float:
        grown = self.total(name, **labels) - earlier.total(name, **labels)
        return grown / (self.time - earlier.time)


class Appliance:
    """A weir with its own metrics port and control socket. `with` starts it and stops it."""

    def __init__(self, binary: Path, folder: Path, config: str, prefix: Sequence[str] = ()) -> None:
        """`config` has no [metrics] or [control] table. `prefix` goes before the command."""
        folder.mkdir(parents=True, exist_ok=True)
        self.binary, self.prefix, self.port = binary, prefix, free_port()
        self.config, self.socket = folder / "weir.toml", folder / "control.sock"
        self.log_file = folder / "weir.log"
        self.configure(config)

    def configure(self, config: str) -> None:
        own = f'[metrics]\nlisten = "127.0.0.1:{self.port}"\n[control]\nsocket = "control.sock"\n'
        self.config.write_text(f"{config}\n{own}")

    def __enter__(self) -> Self:
        self._end_was_expected = False
        with self.log_file.open("w") as log:
            command = [*self.prefix, str(self.binary), "run", str(self.config)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

        def is_forwarding() -> bool:
            if self.process.poll() is not None:
                raise RuntimeError(f"weir ended with status {self.process.returncode}:\n{self.log}")
            return "INFO forwarding" in self.log

        try:
            wait_for("weir to start", is_forwarding, 60)
        except BaseException:
            self.process.kill()
            self.process.wait()
            raise
        return self

    def __exit__(self, _kind: object, failure: BaseException | None, _trace: object) -> None:
        """It must still be running, and must stop cleanly with every mbuf back in the pool.

        Only `end` and `wait_for_end` excuse it.
        """
        if (status := self.process.poll()) is not None:
            # Ctrl-C reaches weir as well. Any other failure is best explained by weir's log.
            if self._end_was_expected or isinstance(failure, KeyboardInterrupt):
                return
            raise RuntimeError(f"weir ended unasked (status {status}):\n{self.log}")
        self.process.send_signal(signal.SIGTERM)
        try:
            status = self.wait_for_end()
        finally:
            self.process.kill()
        if status != 0 or "stopped with the pool full" not in self.log:
            complaint = f"weir did not stop cleanly (status {status}):\n{self.log}"
            if failure is None:
                raise RuntimeError(complaint)
            # A dying weir's sockets close before it can be reaped, so this may be the cause.
            failure.add_note(complaint)

    def wait_for_end(self, seconds: float = 20) -> int:
        """The status of a weir that is meant to end. The caller judges it."""
        status = self.process.wait(seconds)
        self._end_was_expected = True
        return status

    def end(self, how: signal.Signals) -> int:
        """Ends a running weir with a signal, and gives its status."""
        if (status := self.process.poll()) is not None:
            raise RuntimeError(f"weir ended before {how.name} (status {status}):\n{self.log}")
        self.process.send_signal(how)
        return self.wait_for_end()

    @property
    def log(self) -> str:
        return self.log_file.read_text()

    def final_counts(self, link: str) -> dict[str, int]:
        """Received, sent, dropped, queued and each drop reason, as logged when it stopped."""
        line = self.log.rsplit(f"link {link}: ", 1)[1].splitlines()[0]
        return {name: int(count) for name, count in re.findall(r"(\w+) (\d+)", line)}

    def get(self, path: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as reply:
            return str(reply.read().decode())

    def metrics(self, path: str = "/metrics") -> Metrics:
        return Metrics(self.get(path))

    def wait_until(self, name: str, least: float, **labels: str) -> Metrics:
        """The first scrape in which a metric has reached `least`."""

        def reached() -> Metrics | None:
            metrics = self.metrics()
            return metrics if metrics.total(name, **labels) >= least else None

        return wait_for(f"{name} {labels} to reach {least}", reached)

    def command(self, *words: str) -> subprocess.CompletedProcess[str]:
        line = [str(self.binary), *words, "--socket", str(self.socket)]
        return subprocess.run(line, capture_output=True, text=True, timeout=120)

    def ask(self, *words: str) -> Any:
        """A command's JSON. The command must succeed."""
        done = self.command(*words, "--json")
        if done.returncode:
            raise RuntimeError(done.stderr)
        return json.loads(done.stdout)

    def request(self, command: str, **fields: object) -> Any:
        """The result of one request on the control socket. A refusal raises Refused."""
        with socket.socket(socket.AF_UNIX) as client, client.makefile("rb") as replies:
            client.connect(str(self.socket))
            client.sendall(
                json.dumps({"version": 1, "command": command, **fields}).encode() + b"\n"
            )
            line = replies.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError("weir did not answer")
        if not (reply := json.loads(line))["ok"]:
            raise Refused(reply["error"])
        return reply["result"]

    def peak_memory_bytes(self) -> int:
        return self._memory("VmHWM")

    def memory_bytes(self) -> int:
        return self._memory("VmRSS")

    def pids(self) -> list[int]:
        """The forwarder's, and then that of the services process."""
        children = []
        for thread in Path(f"/proc/{self.process.pid}/task").iterdir():
            # A thread that served a client may have ended since it was listed.
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                children += (thread / "children").read_text().split()
        return [self.process.pid, *map(int, children)]

    def _memory(self, field: str) -> int:
        """Of both processes."""
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids())
        return sum(int(status.split(f"{field}:")[1].split()[0]) << 10 for status in statuses)
