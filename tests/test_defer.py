"""`defer` in `weir run`: Linux's TCP waits its turn, and an operator can see who is waiting."""

import subprocess
import time

from conftest import WEIR
from real_clock import Pauses, on_real_clock
from weirlab.appliance import wait_for
from weirlab.frames import udp_frame, write_pcap
from weirlab.hosts_traffic import TCP_PAYLOAD, WIRE_BYTES, Transfer, ping
from weirlab.subscribers import TABLE, row, write_files
from weirlab.wire import Wire

ADMISSION = 'admission = { mode = "defer", min_fair_rate = "2mbit", grace = "0s" }'


@on_real_clock
def test_linux_tcp_waits_its_turn_and_then_takes_it(namespaces, appliance):
    """20 Mbit/s has places for 8 flows: 95% of it, at 110% of the floor."""
    link = f'rate = "20mbit"\ncodel = {{}}\n{ADMISSION}'
    with Wire() as wire, appliance(wire.config(link)) as weir:

        def waiting():
            return weir.ask("status")["links"][0]["waiting_flows"]

        running, crowd, pauses = Transfer(wire), Transfer(wire), Pauses()
        running.begin_tcp(600, 6)
        weir.wait_until("weir_link_events_total", 6, event="flow_protected")
        crowd.begin_tcp(600, 30)
        # A flow waits once it has offered a page, and one that is backing off takes its time.
        wait_for("the crowd to wait", lambda: waiting() >= 30 - 4, 120)
        before, began = running.received(), time.monotonic()
        pings = ping(wire, 4)
        seconds = time.monotonic() - began
        kept = [8 * (now - before[port]) / seconds for port, now in running.received().items()]
        part = pauses.running()
        assert waiting() <= 30
        promoted = weir.metrics().total("weir_link_events_total", event="flow_promoted")
        running.end()
        weir.wait_until("weir_link_events_total", max(6, promoted + 1), event="flow_promoted")
        wait_for("every connection to be open and served", lambda: len(crowd.received()) == 30)
    assert len(kept) == 6 and min(kept) >= 0.9 * 2e6 * TCP_PAYLOAD / WIRE_BYTES * part
    assert pings.lost == 0 and pings.percentile(90 if part == 1 else 50) < 5


def test_flows_top_status_and_the_metrics_show_who_is_waiting(appliance, folder):
    """The site gives its one subscriber places for 8 of 20 endless flows."""
    write_files(folder, [row("home", "198.19.0.1", 100, "site")], {"site": 20})
    frames = [udp_frame("198.18.0.1", "198.19.0.1", (9000, 9000 + n), 1400) for n in range(20)]
    write_pcap(folder / "flows.pcap", frames)
    config = f"""
        dpdk = {{ hugepages = false, idle = "sleep" }}
        ports.wan.device = "net_pcap0,rx_pcap=flows.pcap,infinite_rx=1"
        ports.lan.device = "net_null0,no-rx=1"
        [links.download]
        from = "wan"
        to = "lan"
        {ADMISSION}
        {TABLE}
    """
    with appliance(config) as weir:
        metrics = weir.wait_until("weir_link_longest_flow_wait_seconds", 1)
        assert metrics.total("weir_subscriber_waiting_flows", subscriber="home") >= 10
        flows = weir.ask("flows", "--waiting")["flows"]
        top = weir.ask("top")
        said = {
            command: subprocess.check_output([WEIR, command, "--socket", weir.socket], text=True)
            for command in ("status", "top", "flows")
        }
    for listed in (flows, top["waiting_flows"]):
        waits = [flow["waiting_seconds"] for flow in listed]
        assert 10 <= len(waits) < 20 and waits == sorted(waits, reverse=True) and waits[0] >= 1
        assert {flow["subscriber"] for flow in listed} == {"home"}
    assert not any(flow["protected"] for flow in flows)
    assert "flows waiting on download" in said["status"]
    assert "Waiting flows" in said["top"] and "waiting " in said["flows"]
