"""`defer` in `weir run`: Linux's TCP waits its turn, and an operator can see who is waiting."""

import subprocess

from conftest import WEIR
from real_clock import assert_link_lost_none, never_faster_than, on_real_clock
from weirlab.appliance import wait_for
from weirlab.frames import udp_frame, write_pcap
from weirlab.hosts_traffic import ENDLESS, Transfer, ping_until_answered
from weirlab.subscribers import TABLE, row, write_files

ADMISSION = 'admission = { mode = "defer", min_fair_rate = "2mbit", grace = "0s" }'


@on_real_clock
def test_linux_tcp_waits_its_turn_and_then_takes_it(appliance, wire):
    """The link has 8 places, or fewer if weir is short of CPU. The first 12 flows fill them.

    How many wait at any moment depends on that and on TCP's back-off, so the twin counts them.
    """
    with appliance(wire.config(f'rate = "20mbit"\ncodel = {{}}\n{ADMISSION}')) as weir:

        def waiting():
            return weir.ask("status")["links"][0]["waiting_flows"]

        def events(name):
            return weir.metrics().total("weir_link_events_total", event=name)

        def crowd_has_a_place():
            flows = weir.ask("flows", "--protected", "--port", crowd.port)["flows"]
            return flows and events("flow_promoted") > earlier

        running, crowd = Transfer(wire), Transfer(wire)
        running.begin_endless_tcp(12)
        wait_for("the places to be taken", waiting, 120)
        crowd.begin_tcp(ENDLESS, 24)
        with never_faster_than(20e6, wire.client):
            wait_for("some of the crowd to wait", lambda: waiting() > 12, 120)
            assert_link_lost_none(weir, ping_until_answered(wire, 100))
        assert waiting() <= events("flow_deferred") and len(running.segments()) == 12
        earlier = events("flow_promoted")
        running.end()
        wait_for("the crowd to take its turn", crowd_has_a_place, 120)
        wait_for("every connection to be open and served", lambda: len(crowd.segments()) == 24, 120)
        metrics = weir.metrics()
    assert metrics.total("weir_link_dropped_packets_total", reason="admission_refused") == 0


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
