"""UDP flows for the guest's bonds to spread over their members.

Usage: traffic.py echo | ask ADDRESS | flood ADDRESS
"""

import itertools
import select
import socket
import sys
import time

ECHO_PORT, DISCARD_PORT = 7, 9
FLOWS = 32
# Whoever started it ends it sooner.
LONGEST_SECONDS = 900


def flows() -> list[socket.socket]:
    return [socket.socket(type=socket.SOCK_DGRAM) for _ in range(FLOWS)]


def echo() -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("", ECHO_PORT))
        server.settimeout(LONGEST_SECONDS)
        while True:
            server.sendto(*server.recvfrom(2048))


def ask(address: str) -> None:
    """Returns once every flow has had an answer."""
    waiting, deadline = flows(), time.monotonic() + 120
    while waiting:
        if time.monotonic() > deadline:
            sys.exit(f"{len(waiting)} flows had no answer")
        for flow in waiting:
            flow.sendto(b"hello", (address, ECHO_PORT))
        while waiting and (answered := select.select(waiting, [], [], 1)[0]):
            waiting = [flow for flow in waiting if flow not in answered]


def flood(address: str) -> None:
    """Up to 1 Mbit/s."""
    deadline = time.monotonic() + LONGEST_SECONDS
    for flow in itertools.cycle(flows()):
        if time.monotonic() > deadline:
            return
        flow.sendto(bytes(1200), (address, DISCARD_PORT))
        time.sleep(0.01)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["echo"]:
            echo()
        case ["ask", address]:
            ask(address)
        case ["flood", address]:
            flood(address)
        case _:
            sys.exit(__doc__)
