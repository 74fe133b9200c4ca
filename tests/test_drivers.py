"""What weir does about the habits of DPDK's virtual drivers, and how its pool starts."""

import json
import os
import re
import signal
import socket
import subprocess

import pytest

from conftest import WEIR, weir
from test_faults import SLEEPY, assert_forwards
from test_services import NULL_WIRE
from weirlab.appliance import Appliance, wait_for
from weirlab.wire import run

SOL_PACKET, PACKET_FANOUT, ETH_P_ALL = 263, 18, 3


def test_a_fanout_group_that_another_program_has_taken_does_not_stop_a_start(wire, folder):
    """The af_packet driver's group is the process id XOR the interface's index."""
    config = Appliance(WEIR, folder, wire.config(dpdk=SLEEPY)).config
    line = ["sh", "-c", 'read -r go && exec "$@"', "-", WEIR, "run", config]
    with (
        subprocess.Popen(line, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as other,
    ):
        try:
            group = (process.pid ^ socket.if_nametoindex(wire.client.port)) & 0xFFFF
            other.bind((wire.server.port, ETH_P_ALL))
            other.setsockopt(SOL_PACKET, PACKET_FANOUT, group)
            print(file=process.stdin, flush=True)
            log = []
            for line in process.stderr:
                log.append(line)
                if "INFO forwarding" in line:
                    break
            assert "INFO forwarding" in log[-1], log
            assert_forwards(wire)
        finally:
            process.terminate()


def on_af_xdp(wire, keys=""):
    port = wire.client.port
    return wire.config(dpdk=SLEEPY).replace(f'"{port}"', f'"net_af_xdp0,iface={port}"\n{keys}')


def test_af_xdp_must_poll_every_queue_and_keep_tags(appliance, wire, cpus):
    def commands():
        findings = json.loads(weir("doctor", running.config, "--json").stdout)["findings"]
        return [line for it in findings if it["verdict"] == "failure" for line in it["commands"]]

    # A veth may have as many queues as there are CPUs.
    port, running = wire.client.port, appliance(on_af_xdp(wire))
    run("ethtool", "-K", port, "rx-vlan-stag-hw-parse", "off")
    wire.client.run("ethtool", "-K", "eth0", "tx-vlan-stag-hw-insert", "off")
    assert commands() == []
    run("ethtool", "-L", port, "rx", "2")
    run("ethtool", "-K", port, "rxvlan", "on")
    assert commands() == [f"ethtool -K {port} rxvlan off", f"ethtool -L {port} rx 1"]
    with pytest.raises(RuntimeError, match="would not poll 1 of the 2 queues"), running:
        pass
    run(*commands()[1].split())
    with running:
        assert f"{port} strips VLAN tags" in running.log
        assert_forwards(wire)
        # Its driver never gives back the mbufs in its rings.
        assert running.end(signal.SIGTERM) == 0


@pytest.mark.parametrize(("keys", "mtu"), [("", 1500), ("lan.mtu = 1800", 1800)])
def test_af_xdp_changes_its_interfaces_mtu_only_on_request(appliance, wire, keys, mtu):
    with appliance(on_af_xdp(wire, keys)) as running:
        assert json.loads(run("ip", "-json", "link", "show", wire.client.port))[0]["mtu"] == mtu
        assert running.end(signal.SIGTERM) == 0


def test_a_drivers_errors_reach_the_log_once_weir_runs(appliance, folder):
    path = folder / "vhost"
    with appliance(NULL_WIRE.replace("net_null0,no-rx=1", f"net_vhost0,iface={path}")) as running:
        assert "DPDK:" not in running.log
        for _ in range(3):
            with socket.socket(socket.AF_UNIX) as peer:
                peer.connect(str(path))
                peer.send(b"short")
                assert peer.recv(1) == b""
        wait_for("the error", lambda: re.search("ERROR DPDK: .*header size", running.log))
    assert running.log.count("header size") == 1


def test_a_pool_that_grows_after_the_start_fills_a_deep_buffer_and_loses_no_mbuf(appliance):
    config = f"""
        dpdk = {{ hugepages = false, cores = [{max(os.sched_getaffinity(0))}] }}
        ports = {{ wan.device = "net_null0", lan.device = "net_null1,no-rx=1" }}
        [links.download]
        from = "wan"
        to = "lan"
        rate = "1mbit"
        scheduler = "fifo"
        buffer = "60000 packets"
    """
    # Its first part has 32,768. Stopping checks that all are back.
    with appliance(config) as running:
        running.wait_until("weir_link_queued_packets", 59_000, link="download")
