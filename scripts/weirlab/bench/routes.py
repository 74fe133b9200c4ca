"""The time and memory that BGP routes take to load, and what forwarding loses meanwhile."""

import os
import random
import socket
import sys
import time
from collections.abc import Callable, Iterator

from .. import speaker
from ..appliance import free_port, wait_for
from ..frames import udp_frame
from ..raw_traffic import arrived
from ..wire import Wire
from .rig import Rig, fresh_appliance, spread

FEW, MANY = 100_000, 1_000_000
PREFIXES_PER_PATH = 10
PACKETS_PER_SECOND = 50_000
POLICY = """
    rate = "1gbit"
    classes = [
        { name = "gold", match = { bgp = true }, green = { dscp = "af31" } },
        { name = "silver", match = { bgp = true }, green = { dscp = "af21" } },
    ]
    [bgp]
    asn = 64500
    router_id = "192.0.2.1"
    neighbours = [{ address = "127.0.0.1", asn = 64500 }]
    rules = [{ community = "60:1", class = "gold" }, { community = "60:2", class = "silver" }]
"""
# It sends evenly until it is interrupted, makes up at most 2 ms, and says how many it sent.
SENDER = """
import signal, socket, sys, time
stopped, sent, gap = [], 0, 1 / int(sys.argv[1])
signal.signal(signal.SIGTERM, lambda *_: stopped.append(True))
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as out:
    out.bind(("eth0", 0))
    frame, due = bytes.fromhex(sys.argv[2]), 0
    while not stopped:
        now = time.monotonic()
        due = max(due, now - 0.002)
        while due < now:
            out.send(frame)
            sent, due = sent + 1, due + gap
        time.sleep(0.0005)
print(sent)
"""


def table(count: int) -> tuple[bytes, int]:
    """Scattered /24s and, for a fifth, /48s, each with a class. Also an address in the last."""
    dice, updates = random.Random(1), []
    ipv6 = [(1 << 125 | n << 80, 48) for n in dice.sample(range(1 << 40), count // 5)]
    ipv4 = [(n << 8, 24) for n in dice.sample(range(1 << 16, 224 << 16), count - len(ipv6))]
    for prefixes in (ipv6, ipv4):
        for first in range(0, len(prefixes), PREFIXES_PER_PATH):
            path = speaker.attributes(dice.sample(range(1, 60000), 4), (60, dice.randint(1, 2)))
            own = prefixes[first : first + PREFIXES_PER_PATH]
            updates.append(speaker.update(path, own, prefixes is ipv6))
    return b"".join(updates), ipv4[-1][0] + 1


def load(rig: Rig, count: int) -> tuple[float, float, float, float]:
    """The seconds until all are in force, the peak MiB, and the packets sent and lost."""
    (updates, last), port = table(count), free_port()
    with Wire() as wire:
        dpdk = f"hugepages = false\ncores = [{rig.cpus[-1]}]"
        config = wire.config(f'{POLICY}\nlisten = "127.0.0.1:{port}"', dpdk)
        with fresh_appliance(rig.weir, rig.folder, config) as weir, socket.socket() as session:
            before, frame = arrived(wire.client), udp_frame(destination=last).hex()
            line = (sys.executable, "-ISc", SENDER, str(PACKETS_PER_SECOND), frame)
            sender = wire.server.start("taskset", "-c", str(rig.cpus[0]), *line)
            weir.wait_until("weir_link_sent_packets_total", 1000, link="download")
            began = time.monotonic()
            session.connect(("127.0.0.1", port))
            session.sendall(speaker.greeting(64500, "192.0.2.2") + updates)
            weir.wait_until("weir_bgp_prefixes_in_force", count)
            seconds = time.monotonic() - began
            weir.wait_until("weir_link_events_total", 1000, event="dscp_marked")
            sender.terminate()
            sent = int(sender.communicate(timeout=30)[0])
            wait_for("an empty queue", lambda: not weir.metrics().total("weir_link_queued_packets"))
            lost = sent - (arrived(wire.client) - before)
            return seconds, weir.peak_memory_bytes() / 2**20, sent, lost


def routes(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["prefixes", "in force after, s", "peak memory, MiB", "packets meanwhile", "lost"]
    if os.geteuid():
        print("The table of routes needs root, for network namespaces.", file=sys.stderr)
        return
    for count in (count for count in (FEW, MANY) if chosen(f"{count:,}")):
        seconds, *others = zip(*(load(rig, count) for _ in range(rig.rounds)), strict=True)
        yield [f"{count:,}", spread(seconds), *(spread(figures, 0) for figures in others)]
