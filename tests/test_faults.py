"""Ports, peers, the pool, cores and the process fail, and forwarding resumes by itself."""

import os
import platform
import re
import signal
import socket
import threading
import time

import pytest

from captures import frames_out, pcap_ports, settled
from conftest import WEIR, need, need_tools
from weirlab import faults
from weirlab.appliance import Appliance, wait_for
from weirlab.faults import balance
from weirlab.frames import udp_frame
from weirlab.raw_traffic import arrived, send
from weirlab.testpmd import Pmd, memif_config
from weirlab.wire import Wire, run

SLEEPY = 'hugepages = false\nidle = "sleep"'
DROPPED, SENT = "weir_link_dropped_packets_total", "weir_link_sent_packets_total"


def wait_for_link(weir, port, up):
    """The log tells when weir has acted on it."""
    state = "up" if up else "down"
    wait_for(
        f"port {port} to be {state}",
        lambda: ["up", *re.findall(rf"port {port} is (up|down)$", weir.log, re.M)][-1] == state,
    )
    assert weir.metrics().total("weir_port_up", port=port) == up


def assert_forwards(wire):
    for source, sink in [(wire.server, wire.client), (wire.client, wire.server)]:
        expected = arrived(sink) + 100
        send(source, 100)
        wait_for("the frames", lambda sink=sink, expected=expected: arrived(sink) >= expected)
        assert arrived(sink) == expected, "frames from before the fault came late"


def has_carrier(host):
    return "LOWER_UP" in host.run("ip", "link", "show", "eth0")


def plug(host, plugged):
    host.run("ip", "link", "set", "eth0", "up" if plugged else "down")


@pytest.mark.parametrize(
    ("device", "end"),
    [("{}", "far"), ("{}", "near"), ("net_af_xdp0,iface={}", "far")],
    ids=["its cable is pulled", "it is set down", "af_xdp"],
)
def test_a_port_goes_down_and_comes_back(appliance, wire, device, end):
    port = wire.client.port
    config = wire.config(dpdk=SLEEPY).replace(port, device.format(port))
    enter, name = (wire.client.enter, "eth0") if end == "far" else ((), port)
    with appliance(config) as weir:
        assert_forwards(wire)
        run(*enter, "ip", "link", "set", name, "down")
        wait_for_link(weir, "lan", False)
        send(wire.server, 500)
        assert settled(weir, 600).total(DROPPED, link="download", reason="port_stalled") == 500
        assert has_carrier(wire.server), "passing a loss on is off by default"
        run(*enter, "ip", "link", "set", name, "up")
        wait_for_link(weir, "lan", True)
        assert_forwards(wire)
        assert balance(weir.metrics(), "download")["sent"] == arrived(wire.client) == 200
        if "xdp" in device:
            # Its driver never gives back the mbufs in its rings.
            assert weir.end(signal.SIGTERM) == 0


def test_frames_too_long_for_the_peer_are_counted_and_hold_up_no_others(appliance, namespaces):
    with Wire(mtu=4000) as wire, appliance(wire.config(dpdk=SLEEPY)) as weir:
        wire.client.run("ip", "link", "set", "eth0", "mtu", "1500")
        for turn in range(1, 4):
            send(wire.server, 200, length=3000)
            send(wire.server, 100)
            wait_for("the short frames", lambda turn=turn: arrived(wire.client) == 100 * turn)
        assert weir.metrics().total("weir_port_transmit_errors_total", port="lan") == 600
        assert "check that its peer's MTU" in weir.log


def test_an_interface_that_is_made_anew_ends_the_process(appliance, wire):
    with appliance(wire.config(dpdk=SLEEPY)) as weir:
        run("ip", "link", "delete", wire.client.port)
        wait_for_link(weir, "lan", False)
        peer = ("peer", "eth0", "netns", wire.client.namespace)
        run("ip", "link", "add", wire.client.port, "type", "veth", *peer)
        assert weir.wait_for_end() == 1
        assert "port lan is lost" in weir.log


def following(wire):
    keys = "[ports]\nwan.down_with_peer = true\nlan.down_with_peer = true"
    return wire.config(dpdk=SLEEPY).replace("[ports]", keys)


def test_a_lost_link_is_passed_on_either_way_until_it_is_back(appliance, wire):
    with appliance(following(wire)) as weir:
        for cut, other in [(wire.client, wire.server), (wire.server, wire.client)]:
            plug(cut, False)
            wait_for("the other side to notice", lambda other=other: not has_carrier(other))
            plug(cut, True)
            wait_for("the other side to return", lambda other=other: has_carrier(other))
            for port in ("wan", "lan"):
                wait_for_link(weir, port, True)
            assert_forwards(wire)
        assert weir.log.count("is taken down") == 2


def test_a_port_that_weir_took_down_does_not_stay_down(appliance, wire):
    weir = appliance(following(wire))
    with weir:
        plug(wire.client, False)
        wait_for("the server to notice", lambda: not has_carrier(wire.server))
    assert has_carrier(wire.server)

    plug(wire.client, True)
    with weir:
        wait_for_link(weir, "lan", True)
        assert_forwards(wire)
        plug(wire.client, False)
        wait_for("the server to notice", lambda: not has_carrier(wire.server))
        weir.end(signal.SIGKILL)
    plug(wire.client, True)
    with weir:
        wait_for("the server's link", lambda: weir.metrics().total("weir_port_up") == 2)
        wait_for_link(weir, "wan", True)
        assert_forwards(wire)


def test_kill_9_and_a_restart_under_load(appliance, wire):
    # At this rate the queue lasts for minutes.
    weir = appliance(wire.config('rate = "1kbit"\nbuffer = 400', SLEEPY))
    with weir:
        send(wire.server, 400)
        weir.wait_until("weir_link_queued_packets", 1, link="download")
        weir.end(signal.SIGKILL)
    assert weir.socket.exists()
    weir.configure(wire.config('rate = "1mbit"', SLEEPY))
    with weir:
        assert_forwards(wire)
        assert weir.command("status").returncode == 0


def test_a_peer_stops_taking_packets_and_dies_and_another_comes(appliance, folder):
    need_tools("dpdk-testpmd")
    endless = memif_config(folder).replace("ports = {", 'ports = { source.device = "net_null0",')
    with appliance(endless.replace('from = "wan"', 'from = "source"')) as weir:
        for _ in range(2):
            earlier = balance(weir.metrics(), "download")["sent"]
            with Pmd(folder) as testpmd:
                for _ in range(2):
                    testpmd.ask("stop")
                    stalled = weir.metrics().total(DROPPED, link="download", reason="port_stalled")
                    weir.wait_until(DROPPED, stalled + 1000, link="download", reason="port_stalled")
                    testpmd.listen()
                    sent = weir.metrics().total(SENT, link="download")
                    weir.wait_until(SENT, sent + 5000, link="download")
                assert testpmd.counters("lan")["RX-packets"] >= 10_000 - 512
                assert balance(weir.metrics(), "download")["sent"] > earlier
                testpmd.end(signal.SIGKILL)
            wait_for_link(weir, "lan", False)


def test_a_peer_dies_while_a_core_is_held_up_in_a_burst(appliance, folder):
    need_tools("dpdk-testpmd")
    with appliance(memif_config(folder)) as weir, Pmd(folder) as testpmd:
        (core,) = faults.packet_cores(weir)
        testpmd.flood(1500)

        def kill_in_a_burst():
            with faults.stopped(core):
                if is_in_burst := faults.is_stopped_in(core, "librte_net_memif"):
                    testpmd.process.kill()
                    time.sleep(0.5)
                return is_in_burst

        wait_for("the core to be caught in the driver", kill_in_a_burst, 60)
        wait_for_link(weir, "wan", False)
        with Pmd(folder) as successor:
            successor.flood()
            wait_for("frames to cross again", lambda: successor.counters("lan")["RX-packets"])


def test_a_stop_while_peers_come_and_go(appliance, folder):
    """DPDK's interrupt thread serves them even while the ports close."""
    stopped = threading.Event()

    def knock():
        while not stopped.is_set():
            with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as peer:
                peer.setblocking(False)
                answered.append(peer.connect_ex(f"\0{folder}/memif") == 0)
                # Every other one hangs up before it is greeted.
                if len(answered) % 2:
                    time.sleep(0.001)

    answered, knocker = [], threading.Thread(target=knock)
    knocker.start()
    try:
        for _ in range(3):
            answered.clear()
            with appliance(memif_config(folder)):
                wait_for("weir to take connections", lambda: sum(answered) > 20)
    finally:
        stopped.set()
        knocker.join()


def test_the_pool_runs_out_and_fills_again(appliance, folder):
    """Only chains can do it: each of these frames takes five mbufs, where one was planned."""
    need_tools("dpdk-testpmd")
    slow = memif_config(folder, 'rate = "1mbit"\nbuffer = 4000', "mbufs = 16003")
    with appliance(slow) as weir, Pmd(folder) as testpmd:
        testpmd.flood(9000)
        weir.wait_until("weir_port_allocation_failures_total", 1, port="wan")
        testpmd.listen()
        weir.configure(slow.replace("1mbit", "10gbit"))
        weir.ask("reload")
        offered = testpmd.counters("wan")["TX-packets"]
        counts = balance(settled(weir, offered), "download")
        assert counts["sent"] + counts["dropped"] == offered
        testpmd.flood(9000)
        weir.wait_until(SENT, counts["sent"] + 5000, link="download")
        testpmd.listen()


def test_chains_leave_whole(appliance, folder):
    pattern = bytes(range(251)) * 64
    lengths = [2047, 2048, 2049, 4096, 4097, 9014, 16_000]
    frames = [udp_frame(payload=pattern[: length - 42]) for length in lengths]
    link = '[links.download]\nfrom = "wan"\nto = "lan"\nrate = "100mbit"'
    with appliance(pcap_ports(folder, frames) + link) as weir:
        settled(weir, len(frames))
    assert frames_out(folder) == frames


@pytest.mark.parametrize("core", ["only", "receiving", "transmitting"])
def test_a_core_is_stopped_for_a_second(appliance, wire, cpus, core):
    layout = "" if core == "only" else f"rx_cores = [{cpus[0]}]\ntx_cores = [{cpus[1]}]"
    with appliance(wire.config('rate = "100mbit"', f"{SLEEPY}\n{layout}")) as weir:
        with faults.stopped(faults.packet_cores(weir)[core == "transmitting"]):
            began = time.monotonic()
            send(wire.server, 30_000)
            time.sleep(max(0, began + 1 - time.monotonic()))

        def lost():
            metrics = weir.metrics()
            missed = metrics.total("weir_port_missed_packets_total", port="wan")
            lost = missed + balance(metrics, "download")["dropped"]
            return lost if lost + arrived(wire.client) == 30_000 else None

        assert wait_for("every frame to arrive or be counted as lost", lost) > 10_000
        assert_forwards(wire)


def test_a_core_that_hangs_ends_the_process(appliance, folder, cpus):
    config = memif_config(folder, dpdk=f"cores = {cpus}")
    with appliance(config) as weir:
        with faults.stopped(faults.packet_cores(weir)[1]):
            wait_for("weir to end", lambda: faults.has_begun_to_exit(weir))
        assert weir.wait_for_end(10) == 1
        assert f"the packet core on CPU {cpus[1]} has hung" in weir.log


def test_a_core_that_panics_ends_the_process(appliance, folder):
    need_tools("gdb", "nm")
    need(platform.machine() == "x86_64", "x86-64")
    with appliance(memif_config(folder)) as weir:
        faults.panic(weir)
        assert weir.wait_for_end(30) == -signal.SIGABRT
        assert "attempt to divide by zero" in weir.log


def test_a_core_that_the_process_started_without_can_be_named(folder, cpus):
    """As with isolcpus, where a refusal would make every restart fail."""
    config = memif_config(folder, dpdk=f"cores = [{cpus[1]}]")
    with Appliance(WEIR, folder, config, prefix=("taskset", "-c", str(cpus[0]))) as weir:
        assert os.sched_getaffinity(faults.packet_cores(weir)[0]) == {cpus[1]}
        assert os.sched_getaffinity(weir.process.pid) == {cpus[0]}
