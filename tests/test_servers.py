"""Slow, oversized and numerous clients of /metrics and the control socket."""

import contextlib
import gzip
import http.client
import json
import os
import socket
import time
from pathlib import Path

import pytest

from captures import pcap_ports
from conftest import WEIR
from weirlab.appliance import Appliance, wait_for
from weirlab.raw_traffic import arrived, send
from weirlab.subscribers import TABLE, write_many

MAX_CLIENTS = 32
STATUS = b'{"version":1,"command":"status"}\n'


@pytest.fixture
def weir(appliance, folder, wire):
    write_many(folder, 20_000, 100)
    config = wire.config('rate = "1gbit"' + TABLE, 'hugepages = false\nidle = "sleep"')
    with appliance(config) as weir:
        yield weir


@pytest.fixture
def connect(weir):
    with contextlib.ExitStack() as clients:

        def connect(server, request=b""):
            client = clients.enter_context(weir_client(weir, server))
            client.sendall(request)
            return client

        yield connect


def weir_client(weir, server):
    client = socket.socket(socket.AF_UNIX if server == "control" else socket.AF_INET)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.connect(str(weir.socket) if server == "control" else ("127.0.0.1", weir.port))
    client.settimeout(30)
    return client


def reply(client):
    parts = []
    with contextlib.suppress(ConnectionResetError):
        while part := client.recv(1 << 16):
            parts.append(part)
    return b"".join(parts)


def count(weir, kind):
    """The threads or the descriptors of both processes."""
    return sum(len(os.listdir(f"/proc/{pid}/{kind}")) for pid in weir.pids())


def assert_forwards(wire):
    expected = arrived(wire.client) + 1000
    send(wire.server, 1000)
    wait_for("every frame", lambda: arrived(wire.client) == expected)


def test_silent_slow_and_oversized_clients_are_bounded(weir, wire, connect):
    threads, files = count(weir, "task"), count(weir, "fd")
    silent = [connect(server) for _ in range(300) for server in ("metrics", "control")]
    assert weir.get("/healthz") == "ok\n" and weir.command("status").returncode == 0
    wait_for("the evicted to go", lambda: count(weir, "task") <= threads + 2 * MAX_CLIENTS)
    assert count(weir, "fd") <= files + 2 * MAX_CLIENTS
    assert_forwards(wire)

    assert b" 431 " in reply(connect("metrics", b"GET /" + b"a" * 20_000))
    assert "the limit" in json.loads(reply(connect("control", b" " * 20_000)))["error"]
    assert not json.loads(reply(connect("control", b"[" * 16_000 + b"\n")))["ok"]

    # A byte now and then does not put the deadline off.
    dripping = [connect("metrics", b"GET /"), connect("control", b"{")]

    def drip():
        time.sleep(0.2)
        for client in dripping:
            try:
                client.send(b"a")
            except ConnectionError:
                dripping.remove(client)
        return not dripping

    wait_for("the slow clients to be cut off", drip, 20)
    assert b"too slow" in reply(silent[-1]) and b" 400 " in reply(silent[-2])
    wait_for("every thread to end", lambda: count(weir, "task") == threads)
    assert count(weir, "fd") == files
    assert_forwards(wire)


def test_clients_that_never_read_hold_up_neither_frames_nor_reloads(weir, wire, connect, folder):
    threads, memory = count(weir, "task"), weir.memory_bytes()
    readers = []
    for _ in range(MAX_CLIENTS):
        readers.append(connect("metrics", b"GET /metrics/subscribers HTTP/1.1\r\n\r\n"))
        assert readers[-1].recv(12) == b"HTTP/1.1 200"
    assert reply(connect("metrics")) == b"", "one more is turned away"
    assert count(weir, "task") <= threads + MAX_CLIENTS
    assert weir.memory_bytes() - memory < MAX_CLIENTS * (4 << 20)
    assert_forwards(wire)
    write_many(folder, 10, 100)
    assert weir.ask("reload", "--force")["subscribers"] == 10
    for reader in readers:
        reader.close()
    wait_for("every thread to end", lambda: count(weir, "task") == threads)
    assert weir.metrics().total("weir_subscribers") == 10


def test_pages_come_compressed_or_in_chunks_as_the_client_allows(weir, connect):
    def get(path, **headers):
        client = http.client.HTTPConnection("127.0.0.1", weir.port, timeout=60)
        with contextlib.closing(client):
            client.request("GET", path, headers=headers)
            answer = client.getresponse()
            return answer, answer.read()

    answer, plain = get("/metrics/subscribers")
    assert answer.chunked and answer.getheader("Content-Encoding") is None
    assert plain.count(b"\n") == 6 * (20_000 + 2), "six families, each with HELP and TYPE"
    answer, packed = get("/metrics/subscribers", **{"Accept-Encoding": "gzip"})
    assert answer.getheader("Content-Encoding") == "gzip" and gzip.decompress(packed) == plain
    assert len(packed) < len(plain) / 5

    old = connect("metrics", b"GET /metrics/subscribers HTTP/1.0\r\n\r\n")
    old.shutdown(socket.SHUT_WR)
    assert reply(old).split(b"\r\n\r\n", 1)[1] == plain
    assert reply(connect("metrics", b"HEAD /metrics HTTP/1.1\r\n\r\n")).endswith(b"\r\n\r\n")
    assert b" 405 " in reply(connect("metrics", b"POST /metrics HTTP/1.1\r\n\r\n"))
    assert get("/other")[0].status == 404 and get("/healthz?x=1")[1] == b"ok\n"


def test_a_storm_of_requests_loses_no_frame(weir, wire, connect):
    for _ in range(5):
        asking = [connect("control", STATUS) for _ in range(16)]
        scraping = [connect("metrics", b"GET /metrics HTTP/1.1\r\n\r\n") for _ in range(16)]
        assert_forwards(wire)
        assert all(json.loads(reply(client))["ok"] for client in asking)
        assert all(reply(client).startswith(b"HTTP/1.1 200") for client in scraping)


def test_both_are_local_by_default(wire, folder):
    """It runs in a network namespace, with a /run of its own."""
    own_run = ("sh", "-c", 'mount -t tmpfs run /run && exec "$@"', "sh")
    weir = Appliance(WEIR, folder, "", prefix=(*wire.server.enter, *own_run))
    weir.config.write_text(pcap_ports(folder, []) + '[links.a]\nfrom = "wan"\nto = "lan"')
    with weir:
        listening = wire.server.run("ss", "-Hltun").splitlines()
        assert [line.split()[4] for line in listening] == ["127.0.0.1:9464"]
        control = Path(f"/proc/{weir.process.pid}/root/run/weir/control.sock")
        assert control.is_socket() and control.stat().st_mode & 0o777 == 0o660
