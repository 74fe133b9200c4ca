"""Exact numbers of frames from a wire's server, addressed to nobody so that nothing answers."""

import sys

from .frames import udp_frame
from .wire import Host

SENDER = """
import socket, sys
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as out:
    out.bind(("eth0", 0))
    frame = bytes.fromhex(sys.argv[2])
    for _ in range(int(sys.argv[1])):
        out.send(frame)
"""


def send(host: Host, count: int, length: int = 200) -> None:
    host.run(sys.executable, "-ISc", SENDER, str(count), udp_frame(length=length).hex())


def arrived(host: Host) -> int:
    """The frames that have reached it."""
    return int(host.run("cat", "/sys/class/net/eth0/statistics/rx_packets"))


def arrived_on_the_wire(host: Host) -> int:
    """The bytes that have reached it, with Ethernet's 24 for each frame."""
    count, frames = host.run("cat", "/proc/net/dev").split("eth0:")[1].split()[:2]
    return int(count) + 24 * int(frames)
