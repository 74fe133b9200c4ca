"""`weir run` on DPDK's capture, ring and memif ports: what goes in comes out, or is counted."""

import json
import os
import random
import shutil
import signal
import subprocess

import pytest

from captures import by_flow, frames_out, numbered, paced, pcap_ports, settled
from conftest import WEIR
from real_clock import on_real_clock
from weirlab.frames import MACS, checksum, udp_frame

LINK = '[links.download]\nfrom = "wan"\nto = "lan"\n'
ADMISSION = 'admission = { min_fair_rate = "100kbit" }\n'


def test_any_frame_leaves_byte_for_byte(appliance, folder):
    rng = random.Random(1)
    v6 = {"source": "2001:db8::1", "destination": "2001:db8::2"}
    frames = [
        udp_frame(length=length, vlans=vlans, pppoe=pppoe, **family)
        for length in (60, 1514, 9000)
        for vlans in ((), (5,), (5, 6))
        for pppoe in (False, True)
        for family in ({}, v6)
    ]
    frames += [frame[:cut] for frame in frames[:12] for cut in range(14, len(frame))]
    kinds = ["0800", "86dd", "8100", "8847", "8864", "0806", "0040"]
    frames += [MACS + bytes.fromhex(k) + rng.randbytes(n) for k in kinds for n in range(100)]
    config = pcap_ports(folder, frames) + LINK + 'rate = "100mbit"\n' + ADMISSION
    with appliance(config) as weir:
        metrics = settled(weir, len(frames))
    assert sorted(frames_out(folder)) == sorted(frames)
    for name in ("weir_link_received_bytes_total", "weir_link_sent_bytes_total"):
        assert metrics.total(name) == sum(map(len, frames))


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize("layout", ["cores = [{0}, {1}]", "rx_cores = [{0}]\ntx_cores = [{1}]"])
def test_every_layout_keeps_each_flow_in_order(appliance, folder, cpus, layout, shards):
    # Flows in PPPoE are spread over the shards in software.
    queues = [
        [numbered(2 * (n % 50) + q, n, length=200, pppoe=n % 2) for n in range(4000)]
        for q in (0, 1)
    ]
    config = pcap_ports(folder, *queues, dpdk=layout.format(*cpus))
    config = config.replace("tx_pcap=out.pcap", "tx_pcap=out.pcap,tx_pcap=out2.pcap")
    keys = f'rate = "50mbit"\nbuffer = 20000\nshards = {shards}\n'
    with appliance(config + LINK + keys + ADMISSION) as weir:
        settled(weir, 8000)
        weir.wait_until("weir_link_protected_flows", 100)
        assert weir.metrics().total("weir_link_protected_flows") == 100
    out = frames_out(folder) + frames_out(folder, "out2.pcap")
    assert by_flow(out) == by_flow(queues[0] + queues[1])


@pytest.mark.parametrize(
    ("device", "taken"),
    # Nobody empties the ring, which has 1,023 places. memif has no peer.
    [("net_ring0", 1023), ("net_memif0,role=server,socket={}/m.sock", 0)],
)
def test_a_port_that_takes_part_or_nothing_loses_nothing_uncounted(
    appliance, folder, device, taken
):
    config = pcap_ports(folder, [numbered(n % 7, n) for n in range(5000)])
    config = config.replace("net_pcap1,tx_pcap=out.pcap", device.format(folder))
    with appliance(config + LINK + 'rate = "1mbit"\nbuffer = 4500') as weir:
        weir.wait_until("weir_link_received_packets_total", 5000)
        weir.wait_until("weir_link_dropped_packets_total", 1, reason="port_stalled")
    counts = weir.final_counts("download")
    assert (counts["received"], counts["sent"], counts["queued"]) == (5000, taken, 0)
    assert counts["dropped"] == 5000 - taken


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_under_load_gives_every_mbuf_back(appliance, folder, cpus, stop):
    frames = [numbered(n, 0) for n in range(500)]
    config = pcap_ports(folder, frames, dpdk=f"rx_cores = [{cpus[0]}]\ntx_cores = [{cpus[1]}]")
    config = config.replace("in0.pcap", "in0.pcap,infinite_rx=1")
    with appliance(config + LINK + 'rate = "1mbit"') as weir:
        metrics = weir.wait_until("weir_link_dropped_packets_total", 100_000, reason="queue_full")
        assert weir.end(stop) == 0
    parts = [f"weir_link_{p}" for p in ("sent_packets_total", "dropped_packets_total")]
    accounted = sum(map(metrics.total, [*parts, "weir_link_queued_packets"]))
    assert accounted == metrics.total("weir_link_received_packets_total")
    assert "stopped with the pool full" in weir.log
    assert weir.final_counts("download")["queued"] == 0
    assert not weir.socket.exists()


def test_a_class_marks_only_what_it_matches(appliance, folder):
    voice, other = udp_frame(ports=(1, 5060), traffic_class=1), udp_frame(ports=(1, 80))
    rule = """
        [[links.download.classes]]
        name = 'say "voice"'
        match = { protocol = "udp", dst_port = "5060-5061" }
        green = { dscp = "ef" }
    """
    with appliance(pcap_ports(folder, [voice, other]) + LINK + rule) as weir:
        metrics = settled(weir, 2)
    assert frames_out(folder) == [udp_frame(ports=(1, 5060), traffic_class=46 << 2 | 1), other]
    assert checksum(frames_out(folder)[0][14:34]) == 0
    assert metrics.total("weir_class_packets_total", **{"class": r"say \"voice\""}) == 1


def test_a_trunk_port_moves_each_vlan_to_another(appliance, folder):
    vlans = [(10,), (20,), (30,), ()]
    frames = [numbered(n % 4, n, vlans=vlans[n % 4]) for n in range(400)]
    config = pcap_ports(folder, frames).replace("in0.pcap", "in0.pcap,tx_pcap=trunk.pcap")
    links = """
        [links]
        download = { from = "wan", to = "wan", from_vlan = 10, to_vlan = 20, rate = "10mbit" }
        upload = { from = "wan", to = "wan", from_vlan = 20, to_vlan = 10 }
    """
    with appliance(config + links) as weir:
        settled(weir, 100)
        assert settled(weir, 100, "upload").total("weir_port_unclaimed_packets_total") == 200
    expected = [numbered(n % 4, n, vlans=vlans[1 - n % 4]) for n in range(400) if n % 4 < 2]
    assert by_flow(frames_out(folder, "trunk.pcap")) == by_flow(expected)


@on_real_clock
def test_refused_flows_leave_by_the_other_port(appliance, folder):
    # Two flows fill the link and leave no room for a third at 4 Mbit/s.
    frames = [numbered(n % (2 if n < 2000 else 3), n, length=1000) for n in range(3000)]
    links = """
        [ports.spare]
        device = "net_pcap2,tx_pcap=spare.pcap"
        [links.download]
        from = "paced"
        to = "lan"
        rate = "8mbit"
        admission = { min_fair_rate = "4mbit", grace = "200ms", divert = { to = "spare" } }
    """
    with appliance(pcap_ports(folder, frames) + paced("16mbit", 3000) + links) as weir:
        settled(weir, 3000)
    assert frames_out(folder, "spare.pcap") == [f for f in frames if f[-5] == 2]


@on_real_clock
def test_the_demo_runs_as_an_ordinary_user(folder):
    folder.chmod(0o777)
    user = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
    line = [shutil.copy(WEIR, folder), "demo", "--json"]
    output = subprocess.check_output(line, cwd=folder, env={}, timeout=60, **user)
    outcomes = json.loads(output)
    fifo, protected, defer = (outcomes[name] for name in ("fifo", "cross_protect", "defer"))
    # FIFO adds its buffer's 50 ms to whatever the machine adds to all three.
    for outcome in (protected, defer):
        assert outcome["voice_delay_median_seconds"] < fifo["voice_delay_median_seconds"]
        assert outcome["voice_loss_ratio"] < fifo["voice_loss_ratio"]
    for outcome in outcomes.values():
        assert 0 < outcome["throughput_bps"] <= 100e6
    # Of the 69 greedy flows, 9 are there before the link is full.
    assert 0 < protected["refused_flows"] <= 69 - 9 and 0 < defer["waiting_flows"] < 69
    assert fifo["refused_flows"] == defer["refused_flows"] == 0
    assert fifo["waiting_flows"] == protected["waiting_flows"] == 0
