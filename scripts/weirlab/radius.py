"""Makes RADIUS accounting requests (RFC 2866), and sends many of them as a BNG would."""

import hashlib
import ipaddress
import socket
import struct
from collections.abc import Sequence
from pathlib import Path

SECRET = b"a secret for the lab"
START, STOP, INTERIM, ON = 1, 2, 3, 7
MIKROTIK = 14988
# One socket can have so many requests under way.
IDENTIFIERS = 256
MANY_UNDER_WAY = 4 * IDENTIFIERS


def free_udp_port() -> int:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def table(folder: Path, port: int, host: str = "127.0.0.1") -> str:
    """Writes the secret's file. Further keys may follow the text."""
    (folder / "radius.secret").write_bytes(SECRET + b"\n")
    return f"""
        [radius]
        listen = "{host}:{port}"
        clients = [{{ address = "127.0.0.1", secret_file = "{folder}/radius.secret" }}]
    """


def attribute(kind: int, value: bytes | str | int) -> bytes:
    if isinstance(value, int):
        value = struct.pack(">I", value)
    elif isinstance(value, str):
        value = value.encode()
    return bytes([kind, len(value) + 2]) + value


def login(user: str, address: str, prefix: str = "", rate_limit: str = "") -> bytes:
    """User-Name, Framed-IP-Address, Delegated-IPv6-Prefix and Mikrotik-Rate-Limit."""
    attributes = attribute(1, user) + attribute(8, socket.inet_aton(address))
    if prefix:
        network = ipaddress.IPv6Network(prefix)
        attributes += attribute(123, bytes([0, network.prefixlen]) + network.network_address.packed)
    if rate_limit:
        attributes += attribute(26, struct.pack(">I", MIKROTIK) + attribute(8, rate_limit))
    return attributes


def request(number: int, status: int, session: str, attributes: bytes = b"") -> bytes:
    """From the NAS `bng`. `number` is its place among those that are sent together."""
    attributes += attribute(40, status) + attribute(44, session) + attribute(32, "bng")
    header = struct.pack(">BBH", 4, number % IDENTIFIERS, 20 + len(attributes))
    return header + hashlib.md5(header + bytes(16) + attributes + SECRET).digest() + attributes


def send_all(port: int, requests: Sequence[bytes], under_way: int = MANY_UNDER_WAY) -> int:
    """Returns once each has been answered, with the number that had to be sent again."""
    size, sockets = min(under_way, IDENTIFIERS), max(1, under_way // IDENTIFIERS)
    windows = [requests[at : at + size] for at in range(0, len(requests), size)]
    clients = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(sockets)]
    resent = 0
    try:
        for client in clients:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
            client.connect(("127.0.0.1", port))
            client.settimeout(3)
        for turn in range(len(windows) + sockets):
            client = clients[turn % sockets]
            if turn >= sockets:
                resent += _await_answers(client, windows[turn - sockets])
            for datagram in windows[turn] if turn < len(windows) else []:
                client.send(datagram)
    finally:
        for client in clients:
            client.close()
    return resent


def _await_answers(client: socket.socket, window: Sequence[bytes]) -> int:
    waiting, resent = {datagram[1]: datagram for datagram in window}, 0
    for _ in range(20):
        try:
            while waiting:
                answer = client.recv(4096)
                asked = waiting.get(answer[1], bytes(20))
                if answer[4:20] == hashlib.md5(answer[:4] + asked[4:20] + SECRET).digest():
                    del waiting[answer[1]]
            return resent
        except TimeoutError:
            resent += len(waiting)
            for datagram in waiting.values():
                client.send(datagram)
    raise TimeoutError(f"{len(waiting)} requests were not answered in a minute")
