"""What crosses the wire while weir starts."""

import fcntl
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from conftest import WEIR
from conftest import weir as run_weir
from weirlab.appliance import Appliance, free_port, wait_for
from weirlab.frames import udp_frame, write_pcap
from weirlab.hosts_traffic import ping_until_answered
from weirlab.raw_traffic import send
from weirlab.subscribers import TABLE, write_many
from weirlab.wire import run

# Their file is over the mebibyte that weir loads before it forwards.
MANY = 20_000
LINK = f'rate = "1gbit"\n{TABLE}unknown = "drop"\n'
GET_HEALTH = """
import http.client, sys
client = http.client.HTTPConnection(sys.argv[1], int(sys.argv[2]))
client.request("GET", "/healthz")
print(client.getresponse().read().decode(), end="")
"""


@contextmanager
def held_back(path):
    """By a lease (fcntl(2)), whoever opens the file waits. Gives a test of whether one does."""
    before = signal.signal(signal.SIGIO, signal.SIG_IGN)
    path.touch()
    with path.open() as file:
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        yield lambda: fcntl.fcntl(file, fcntl.F_GETLEASE) != fcntl.F_WRLCK
    signal.signal(signal.SIGIO, before)


@pytest.mark.parametrize(
    ("count", "keys", "is_open"),
    [(MANY, "", True), (MANY, 'start = "closed"', False), (100, "", False)],
)
def test_traffic_crosses_while_a_long_list_loads(appliance, wire, folder, count, keys, is_open):
    write_many(folder, count, 50)
    weir = appliance(wire.config(LINK + keys))
    with ExitStack() as running, ThreadPoolExecutor() as threads:
        # A start compares the files with this copy, and so cannot finish loading.
        with held_back(folder / "weir.last-good.json") as is_awaited:
            started = threads.submit(running.enter_context, weir)
            wait_for("weir to open the file", is_awaited)
            if is_open:
                assert len(ping_until_answered(wire, 3).milliseconds) >= 3
            else:
                assert "promiscuity 0" in run("ip", "-details", "link", "show", wire.server.port)
            assert "INFO forwarding" not in weir.log
        started.result()
        assert weir.ask("status")["subscribers"] == count
        send(wire.server, 5)
        weir.wait_until("weir_link_dropped_packets_total", 5, reason="subscriber_unknown")


def test_a_long_list_that_is_broken_still_fails_a_first_start(appliance, wire, folder):
    write_many(folder, MANY, 50)
    (folder / "network.json").write_text("{")
    done = run_weir("run", appliance(wire.config(LINK)).config)
    assert done.returncode == 1 and "network.json" in done.stderr


@pytest.mark.parametrize(
    ("address", "host"), [("198.18.9.9", "198.18.9.9"), ("fd00::9", "[fd00::9]")]
)
def test_a_late_management_address_does_not_hold_up_the_wire(wire, folder, address, host):
    config = f"""
        dpdk = {{ hugepages = false, idle = "sleep" }}
        ports = {{ wan.device = "net_null0,no-rx=1", lan.device = "net_null1,no-rx=1" }}
        links.download = {{ from = "wan", to = "lan" }}
        web.listen = "{host}:9465"
        [bgp]
        listen = "{host}:179"
        asn = 64500
        router_id = "192.0.2.1"
        neighbours = [{{ address = "{address[:-1]}2", asn = 64501 }}]
    """
    weir = Appliance(WEIR, folder, config, wire.server.enter)
    weir.config.write_text(weir.config.read_text().replace("127.0.0.1", host))
    with weir:
        assert f"this host does not have the address of {host}:{weir.port}" in weir.log
        wire.server.run("ip", "address", "add", address, "dev", "lo")
        health = wire.server.run(sys.executable, "-ISc", GET_HEALTH, address, str(weir.port))
        assert health == "ok\n"
        listening = wire.server.run("ss", "-ltn")
        assert f"{host}:179 " in listening and f"{host}:9465 " in listening


def test_a_lost_secret_takes_down_radius_alone_and_a_reload_brings_it_back(appliance, folder):
    config = f"""
        dpdk = {{ hugepages = false, idle = "sleep" }}
        ports = {{ wan.device = "net_null0,no-rx=1", lan.device = "net_null1,no-rx=1" }}
        links.download = {{ from = "wan", to = "lan", rate = "10mbit" }}
        subscribers.download_link = "download"
        web.listen = "127.0.0.1:{free_port()}"
        radius.listen = "127.0.0.1:{(port := free_port())}"
        radius.clients = [{{ address = "127.0.0.1", secret_file = "radius.secret" }}]
    """
    with appliance(config) as weir:
        assert "RADIUS IS DOWN" in weir.log and "the API is at" in weir.log
        assert "radius.secret" in weir.command("status").stdout
        assert "radius.secret" in weir.command("reload").stderr
        (folder / "radius.secret").write_text("a secret that is long enough")
        weir.ask("reload")
        assert f"127.0.0.1:{port} " in run("ss", "-lun")
        weir.configure(config.replace('web.listen = "127.0.0.1', 'web.listen = "0.0.0.0'))
        assert "a restart is needed to change the address of web" in weir.command("reload").stderr


@pytest.mark.parametrize("arguments", ["", ",infinite_rx=1"])
def test_a_long_capture_finds_the_whole_pool(appliance, folder, arguments):
    """The driver reads an endless one into mbufs, and the slow link queues the other."""
    write_pcap(folder / "in.pcap", [udp_frame()] * 100_000)
    config = f"""
        dpdk = {{ hugepages = false, idle = "sleep", mbufs = 250000 }}
        ports.wan.device = "net_pcap0,rx_pcap=in.pcap{arguments}"
        ports.lan.device = "net_null1,no-rx=1"
        [links.download]
        from = "wan"
        to = "lan"
        rate = "1mbit"
        scheduler = "fifo"
        buffer = "100s"
    """
    with appliance(config) as weir:
        metrics = weir.wait_until("weir_link_received_packets_total", 100_000)
        assert metrics.total("weir_port_allocation_failures_total") == 0
