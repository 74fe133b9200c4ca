"""The services process: what it may do, and what its end or its silence costs."""

import os
import signal
import socket
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import test_bgp
from conftest import WEIR, weir
from signalling import rsvp_messages as rsvp
from test_bgp import AF21, BGP, CLASSES, EF, ROUTER, WEIR_ADDRESS, dscp, wait_for_dscp
from test_rsvp import RECEIVER, RESERVING, SENDER, listed, session
from weirlab import speaker
from weirlab.appliance import Appliance, wait_for
from weirlab.frames import udp_frame
from weirlab.wire import run

# Longer than any test, unless it says otherwise.
UNSIGNED_BGP = BGP.replace(', password = "for the test"', "").replace('"2s"', '"10min"')
FIRST, SECOND = (0xC6130000, 16), (0xCB007100, 24)


island = test_bgp.island


def services(running):
    return running.ask("status")["services"]


def wait_for_services(running, restarts=0):
    """The ID of the process, once it answers after that many restarts."""

    def pid():
        now = services(running)
        return (now["state"], now["restarts"]) == ("running", restarts) and now["pid"]

    return wait_for(f"the services to run after {restarts} restarts", pid, 60)


def is_alive(pid):
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def stop(pid):
    os.kill(pid, signal.SIGSTOP)
    threads = list(Path(f"/proc/{pid}/task").glob("*/status"))
    wait_for("every thread to stop", lambda: all("State:\tT" in it.read_text() for it in threads))


@contextmanager
def announcing(community, *prefixes):
    def connect():
        try:
            return socket.create_connection((WEIR_ADDRESS, 179), 20, (ROUTER, 0))
        except ConnectionRefusedError:
            return None

    with wait_for("BGP to listen", connect) as router:
        router.sendall(speaker.greeting(64500, ROUTER))
        router.sendall(speaker.update(speaker.attributes([64510], community), prefixes))
        yield router


def cross_until(island, is_done):
    """Numbered frames cross all the while. Each must come out next, marked by its route."""
    count = 0
    while count == 0 or not is_done():
        frames = [udp_frame()[:-4] + (count + n).to_bytes(4) for n in range(50)]
        for frame in frames:
            island.wan.send(frame)
        for frame in frames:
            arrived = island.lan.recv(2048)
            assert (arrived[-4:], arrived[15] >> 2) == (frame[-4:], EF)
        count += len(frames)


def test_it_alone_listens_and_has_nothing_of_the_forwarders(island, folder):
    with island.weir(folder, CLASSES + UNSIGNED_BGP) as running:
        pid = wait_for_services(running)
        listening = run("ss", "-Hltnp").splitlines()
        assert len(listening) == 2
        assert all(f"pid={pid}," in line and line.count("pid=") == 1 for line in listening)
        for thread in Path(f"/proc/{pid}/task").glob("*/status"):
            fields = dict(line.split(":", 1) for line in thread.read_text().splitlines())
            assert [int(fields[key], 16) for key in ("CapEff", "CapPrm", "CapAmb")] == [0, 0, 0]
            assert int(fields["NoNewPrivs"]) == 1

        def held(pid):
            # Unlike readlink, realpath allows for a descriptor that has just been closed.
            files = map(os.path.realpath, Path(f"/proc/{pid}/fd").iterdir())
            return "\n".join(files) + Path(f"/proc/{pid}/maps").read_text()

        assert "nohuge" in held(running.process.pid), "DPDK's memory goes by that name"
        assert "nohuge" not in held(pid)
        assert f"pid={pid}," not in run("ss", "-H0p"), "it has none of the ports' sockets"
        assert f"services: running as process {pid}, 0 restarts" in running.command("status").stdout


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGABRT])
def test_its_end_costs_no_packet_and_no_route(island, folder, how):
    with island.weir(folder, CLASSES + UNSIGNED_BGP) as running:
        with announcing((60, 1), FIRST, SECOND):
            wait_for_dscp(island, EF)
            before = running.metrics().total("weir_link_received_packets_total")
            os.kill(wait_for_services(running), how)
            cross_until(island, lambda: services(running)["restarts"] == 1)
        wait_for_services(running, 1)
        # The new session's routes replace the old ones one by one.
        with announcing((60, 2), SECOND):
            wait_for_dscp(island, AF21, destination="203.0.113.1")
            assert dscp(island) == EF
        metrics, said = running.metrics(), running.command("status").stdout
        assert metrics.total("weir_services_restarts_total") == 1
        assert metrics.total("weir_services_down_seconds_total") > 0
        assert metrics.total("weir_services_holding_routes") == 1
        assert metrics.total("weir_link_received_packets_total") > before
        assert metrics.total("weir_link_dropped_packets_total") == 0
        assert "its last fault: it ended with" in said and "stay in force" in said


def test_a_stopped_one_costs_no_packet_and_is_replaced(island, folder):
    with island.weir(folder, CLASSES + UNSIGNED_BGP) as running, announcing((60, 1), FIRST):
        wait_for_dscp(island, EF)
        pid = wait_for_services(running)
        stop(pid)
        wait_for("it to be missed", lambda: services(running)["state"] == "unresponsive")
        assert "THE SERVICES PROCESS DOES NOT ANSWER" in running.command("status").stdout
        assert running.ask("status")["bgp"]["prefixes_in_force"] == 1

        # Its successor is told of a reload that it could not be told of.
        another = 'neighbours = [{ address = "192.0.2.3", asn = 1 }, '
        running.configure(island.config(CLASSES + UNSIGNED_BGP.replace("neighbours = [", another)))
        running.ask("reload")
        cross_until(island, lambda: services(running)["restarts"] == 1)
        assert wait_for_services(running, 1) != pid and not is_alive(pid)
        assert "no answer" in services(running)["last_error"]
        wait_for("BGP", lambda: running.ask("status")["bgp"]["listen"])
        assert running.metrics().total("weir_bgp_session_up", neighbour="192.0.2.3") == 0
        assert dscp(island) == EF


def kill_and_take_its_port(running, pid, holder):
    """The forwarder is stopped meanwhile, so the next process can have no port for its metrics."""
    running.process.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, running.process.pid, os.WSTOPPED)
        os.kill(pid, signal.SIGKILL)
        wait_for("the port", lambda: f":{running.port} " not in run("ss", "-ltn"))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", running.port))
        holder.listen()
    finally:
        running.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("comes_back", [True, False], ids=["back", "kept down"])
def test_its_routes_go_after_the_stale_time(island, folder, comes_back):
    config = CLASSES + UNSIGNED_BGP.replace('"10min"', '"1s"')
    with island.weir(folder, config) as running, socket.socket() as port_holder:
        with announcing((60, 1), FIRST):
            wait_for_dscp(island, EF)
            pid, ended = wait_for_services(running), time.monotonic()
            if comes_back:
                os.kill(pid, signal.SIGKILL)
            else:
                kill_and_take_its_port(running, pid, port_holder)
            wait_for_dscp(island, 0)
            assert time.monotonic() - ended >= 1
        wait_for("the hold to end", lambda: not services(running)["holds_routes"])
        if not comes_back:
            wait_for("a failed start", lambda: "did not start" in services(running)["last_error"])
            assert "THE SERVICES PROCESS IS DOWN" in running.command("status").stdout
            port_holder.close()
        wait_for("it to be back", lambda: services(running)["state"] == "running")
        assert running.get("/healthz") == "ok\n"


def test_reservations_outlast_it_and_rsvp_crosses_without_it(island, folder):
    flow = session()
    path = bytes(flow.path(SENDER, 4000, 1e4, 3000))
    with island.weir(folder, RESERVING) as running:
        island.cross(path)
        island.lan.send(bytes(flow.resv(rsvp.WILDCARD, rsvp.controlled_load(1e4, 3000))))
        island.wan.recv(2048)
        pid = wait_for_services(running)
        stop(pid)
        assert [island.cross(path) for _ in range(3)] == [path] * 3
        flags = ("--link", "download", "--to", f"{RECEIVER}:1", "--rate", "1mbit", "--depth", "2kB")
        running.ask("reservations", "add", *flags)
        os.kill(pid, signal.SIGKILL)
        wait_for_services(running, 1)

        assert [row["origin"] for row in listed(running)] == ["rsvp", "operator"]
        island.cross(udp_frame(SENDER, RECEIVER, (4000, 5004)))
        metrics = running.wait_until("weir_link_events_total", 1, event="reservation_used")
        assert metrics.total("weir_rsvp_unexamined_messages_total", reason="services_down") == 3
        # The path state is there too, so a teardown finds it.
        island.cross(flow.path_tear(SENDER, 4000))
        assert [row["origin"] for row in listed(running)] == ["operator"]


NULL_WIRE = """
    dpdk = { hugepages = false, idle = "sleep" }
    ports = { wan.device = "net_null0,no-rx=1", lan.device = "net_null1,no-rx=1" }
    links.download = { from = "wan", to = "lan" }
"""


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_it_ends_with_the_forwarder_even_if_it_is_stopped(appliance, how):
    with appliance(NULL_WIRE) as running:
        pid = wait_for_services(running)
        stop(pid)
        assert running.end(how) == (0 if how == signal.SIGTERM else -how)
        wait_for("the services to end", lambda: not is_alive(pid))


def test_neighbours_get_a_cease_when_weir_stops(island, folder):
    with island.weir(folder, CLASSES + UNSIGNED_BGP) as running:
        with announcing((60, 1), FIRST) as router:
            wait_for_dscp(island, EF)
            assert running.end(signal.SIGTERM) == 0
            said = b"".join(iter(lambda: router.recv(4096), b""))
    # RFC 4486: Cease, administrative shutdown.
    assert said.split(speaker.MARKER)[-1][2:5] == bytes([speaker.NOTIFICATION, 6, 2])
    assert "services process" not in running.log


def test_after_an_upgrade_the_running_release_is_restarted(folder):
    installed = folder / "weir"
    run("cp", str(WEIR), str(installed))
    with Appliance(installed, folder, NULL_WIRE) as running:
        running.binary = WEIR
        installed.unlink()
        installed.symlink_to("/bin/false")
        os.kill(wait_for_services(running), signal.SIGKILL)
        wait_for_services(running, 1)
        assert running.get("/healthz") == "ok\n"


def test_it_is_not_run_by_hand():
    done = weir("services", input="")
    assert done.returncode == 1 and "`weir run` starts" in done.stderr
    assert "services" not in weir("--help").stdout
