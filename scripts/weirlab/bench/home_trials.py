"""Linux's own traffic to one home with a 10 Mbit/s plan, 20 ms away. It needs root and two CPUs.

home.py runs this in its guest, with a weir, a shaper's name and the trials' names as arguments.
It prints each trial's figures as JSON.
"""

import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import subscribers
from ..hosts_traffic import Transfer, ping
from ..wire import Wire, run
from .rig import fresh_appliance

MODULES = ("veth", "bridge", "sch_netem", "sch_htb", "sch_cake")
HOME, HOSTS = "198.18.1.0/29", ("198.18.1.1", "198.18.1.2")
# CAKE's default shares among senders too, so the second host has a server of its own.
SECOND_SERVER = "198.18.0.2"
PLAN_MBPS, LINK_MBPS, DELAY_MS = 10, 100, 20
HOSTS_CPU, WEIR_CPU = 0, 1
SECONDS, SLOW_START_SECONDS = 12, 3
ONE_FLOW, EIGHT_FLOWS = "-C cubic", "-C cubic -P 8"

Figures = dict[str, float]


def behind_weir(wire: Wire, binary: Path) -> None:
    folder = Path(wire.enter_context(tempfile.TemporaryDirectory()))
    subscribers.write_files(folder, [subscribers.row("home", HOME, PLAN_MBPS)], {})
    # HTB counts no overhead either.
    link = f'rate = "{LINK_MBPS}mbit"\noverhead = 0\n{subscribers.TABLE}'
    config = wire.config(link, f"cores = [{WEIR_CPU}]\nhugepages = false")
    wire.enter_context(fresh_appliance(binary, folder, config))


def behind_cake(wire: Wire, _: Path) -> None:
    """As LibreQoS sets it up: a class of HTB for the plan, with CAKE as its queue."""
    bridge, lan = f"br{os.getpid()}", wire.client.port
    run("ip", "link", "add", bridge, "up", "type", "bridge")
    wire.callback(run, "ip", "link", "delete", bridge)
    for port in (wire.server.port, lan):
        run("ip", "link", "set", port, "master", bridge)
    for kind, words in [
        ("qdisc", "root handle 1: htb default 2"),
        ("class", f"parent 1: classid 1:1 htb quantum 1522 rate {LINK_MBPS}mbit"),
        ("class", f"parent 1:1 classid 1:2 htb quantum 1522 rate 1mbit ceil {PLAN_MBPS}mbit"),
        ("qdisc", "parent 1:2 cake diffserv4"),
    ]:
        run("tc", kind, "add", "dev", lan, *words.split())


def begin(wire: Wire, *senders: tuple[str, str]) -> list[Transfer]:
    """Each is a host and iperf3's options. All listen first, so that they start together."""
    transfers = [Transfer(wire, host) for host, _ in senders]
    for transfer, (_, options) in zip(transfers, senders, strict=True):
        transfer.begin_with_summary(SECONDS, "--omit", str(SLOW_START_SECONDS), *options.split())
    return transfers


def mbps(summary: Any) -> float:
    return float(summary["sum_received"]["bits_per_second"]) / 1e6


def downloads(wire: Wire) -> Figures:
    (transfer,) = begin(wire, (HOSTS[0], EIGHT_FLOWS))
    time.sleep(SLOW_START_SECONDS + 1)
    pings, summary = ping(wire, SECONDS - 4, HOSTS[0]), transfer.summary()
    return {
        "goodput": mbps(summary),
        "round trip": statistics.mean(s["sender"]["mean_rtt"] for s in summary["streams"]) / 1e3,
        "retransmits": summary["sum_sent"]["retransmits"],
        "ping": pings.percentile(50),
        "slow ping": pings.percentile(90),
    }


def download(wire: Wire) -> Figures:
    (transfer,) = begin(wire, (HOSTS[0], ONE_FLOW))
    return {"goodput": mbps(transfer.summary())}


def hosts(wire: Wire) -> Figures:
    eight, one = begin(wire, (HOSTS[0], EIGHT_FLOWS), (HOSTS[1], f"{ONE_FLOW} -B {SECOND_SERVER}"))
    return {"eight": mbps(eight.summary()), "one": mbps(one.summary())}


def background(wire: Wire) -> Figures:
    eight, one = begin(wire, (HOSTS[0], f"{EIGHT_FLOWS} --dscp cs1"), (HOSTS[0], ONE_FLOW))
    return {"eight": mbps(eight.summary()), "one": mbps(one.summary())}


def call(wire: Wire) -> Figures:
    video = "--udp --bitrate 2.5M --length 1100 --dscp af41"
    eight, one = begin(wire, (HOSTS[0], EIGHT_FLOWS), (HOSTS[0], video))
    return {"eight": mbps(eight.summary()), "loss": one.summary()["sum"]["lost_percent"]}


SHAPERS: dict[str, Callable[[Wire, Path], None]] = {"weir": behind_weir, "HTB + CAKE": behind_cake}
TRIALS = {trial.__name__: trial for trial in (downloads, download, hosts, background, call)}


def main(binary: str, shaper: str, *trials: str) -> None:
    os.sched_setaffinity(0, {HOSTS_CPU})
    with Wire(HOSTS) as wire:
        wire.server.run("ip", "address", "add", f"{SECOND_SERVER}/15", "dev", "eth0")
        # On the way back, so that the shaper sees the senders' own timing.
        delay = f"root netem delay {DELAY_MS}ms limit 10000"
        wire.client.run("tc", "qdisc", "add", "dev", "eth0", *delay.split())
        SHAPERS[shaper](wire, Path(binary))
        wire.server.run("ping", "-c", "3", "-i", "0.2", "-w", "60", HOSTS[0])
        figures = {name: TRIALS[name](wire) for name in trials}
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
