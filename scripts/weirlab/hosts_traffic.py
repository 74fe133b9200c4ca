"""Linux's own TCP, UDP and ping, from a wire's server to its client."""

import itertools
import json
import re
from dataclasses import dataclass
from typing import Any

from .appliance import wait_for
from .wire import CLIENT_ADDRESS, Wire

# A full TCP segment with time stamps, and what it costs on the wire.
TCP_PAYLOAD, WIRE_BYTES = 1448, 1538
WARM_UP_SECONDS = 2
# In seconds, for a transfer that its caller ends.
ENDLESS = 600

_ports = itertools.count(5201)


class Transfer:
    """One run of iperf3. Its receiver listens at once, and `begin` starts its sender."""

    def __init__(self, wire: Wire, address: str = CLIENT_ADDRESS) -> None:
        self.wire, self.address, self.port = wire, address, str(next(_ports))
        self.receiver = wire.client.start("iperf3", "-s1J", "-B", address, "-p", self.port)
        wait_for("iperf3 to listen", lambda: f":{self.port} " in wire.client.run("ss", "-ltn"))

    def begin(self, seconds: int, *options: str) -> None:
        target = ("-c", self.address, "-p", self.port, "-t", str(seconds), "--logfile", "/dev/null")
        self.sender = self.wire.server.start("iperf3", *target, *options)

    def begin_tcp(self, seconds: int, flows: int) -> None:
        self.begin(seconds, "-C", "cubic", "-P", str(flows))

    def begin_endless_tcp(self, flows: int) -> None:
        """Returns once each flow has delivered data."""
        self.begin_tcp(ENDLESS, flows)
        wait_for(f"{flows} flows to begin", lambda: len(self.segments()) == flows, 120)

    def end(self) -> None:
        self.sender.kill()
        self.receiver.kill()

    def segments(self) -> list[int]:
        """The data segments that have arrived, for each TCP flow that is open and has had any."""
        listing = self.wire.client.run("ss", "-HOtni", "state", "established", f"src :{self.port}")
        flows = re.findall(r":\d+ +\S+:(\d+) .*bytes_received:(\d+) .*data_segs_in:(\d+)", listing)
        # iperf3's control connection carries less than a full segment.
        return [int(count) for _, size, count in sorted(flows) if int(size) >= TCP_PAYLOAD]

    def begin_with_summary(self, seconds: int, *options: str) -> None:
        """As `begin`, for a caller of `summary`."""
        target = ("-c", self.address, "-p", self.port, "-t", str(seconds), "--json")
        self.sender = self.wire.server.start("iperf3", *target, *options)

    def summary(self) -> Any:
        """The totals in the sender's report, which alone has round trips and retransmits."""
        report = json.loads(self.sender.communicate(timeout=120)[0])
        if "error" in report:
            raise RuntimeError(f"iperf3 did not finish: {report['error']}")
        self.receiver.communicate(timeout=120)
        return report["end"]

    def goodputs(self) -> list[float]:
        """Each flow's bits a second at the receiver, without the start and the last second."""
        report = json.loads(self.receiver.communicate(timeout=120)[0])
        whole = [i["streams"] for i in report["intervals"] if i["sum"]["seconds"] > 0.5]
        if len(whole) <= WARM_UP_SECONDS + 1:
            raise RuntimeError(f"iperf3 did not finish: {report.get('error')}")
        return [
            8 * sum(part["bytes"] for part in flow) / sum(part["seconds"] for part in flow)
            for flow in zip(*whole[WARM_UP_SECONDS:-1], strict=True)
        ]


@dataclass
class Pings:
    sent: int
    milliseconds: list[float]

    @property
    def lost(self) -> int:
        return self.sent - len(self.milliseconds)

    def percentile(self, percent: int) -> float:
        times = sorted(self.milliseconds)
        return times[len(times) * percent // 100] if times else float("nan")


def ping(wire: Wire, seconds: float, address: str = CLIENT_ADDRESS) -> Pings:
    count = int(seconds * 50)
    process = wire.server.start("ping", "-n", "-i", "0.02", "-W", "2", "-c", str(count), address)
    output = process.communicate(timeout=3 * seconds + 30)[0]
    return Pings(count, [float(time) for time in re.findall(r"time=([\d.]+)", output)])


def ping_until_answered(wire: Wire, count: int, address: str = CLIENT_ADDRESS) -> Pings:
    """Goes on until it has `count` answers, so that one which is only late is not lost."""
    process = wire.server.start("ping", "-n", "-i", "0.02", "-w", "120", "-c", str(count), address)
    answers = re.findall(r"icmp_seq=(\d+) .*time=([\d.]+)", process.communicate(timeout=150)[0])
    sent = max([count, *(int(number) for number, _ in answers)])
    return Pings(sent, [float(time) for _, time in answers])
