"""Subscribers in a running weir: looking them up, reloading them, and surviving a bad file."""

import json
import signal
import socket

import pytest

from captures import by_flow, frames_out, numbered, paced, pcap_ports, settled
from conftest import weir as run_weir
from weirlab.frames import write_pcap
from weirlab.subscribers import TABLE, address_of, row, write_files, write_many

LINK = '[links.download]\nfrom = "wan"\nto = "lan"\nrate = "1gbit"\n'
ROWS = [row("anna", "192.0.2.0/28", 50, "hill"), row("bo", "192.0.2.16", 20)]


@pytest.fixture
def config(folder):
    """Anna gets 30 frames, Bo 20, and an address that nobody has gets 10, all of 100 bytes."""
    write_files(folder, ROWS, {"hill": 100})
    counts = {"192.0.2.5": 30, "192.0.2.16": 20, "203.0.113.9": 10}
    frames = [
        numbered(0, n, destination=to, length=100) for to in counts for n in range(counts[to])
    ]
    return pcap_ports(folder, frames) + LINK + TABLE


def plan_of(weir, name):
    return weir.ask("subscriber", name)["download"]["max_bps"]


def test_a_subscriber_is_found_by_id_or_address_and_a_stranger_is_explained(appliance, config):
    with appliance(config + 'unknown = "drop"') as weir:
        metrics = settled(weir, 60)
        anna = weir.ask("subscriber", "192.0.2.15")
        assert (anna["id"], anna["sites"], anna["upload"]) == ("anna", ["hill"], None)
        assert (anna["download"]["max_bps"], anna["download"]["sent_bytes"]) == (50e6, 3000)
        assert weir.ask("subscriber", "192.0.2.16/32")["id"] == "bo"
        assert "20 Mbit/s" in weir.command("subscriber", "bo").stdout
        stranger = weir.command("subscriber", "203.0.113.9")
        assert stranger.returncode == 1 and "its traffic is dropped" in stranger.stderr
        assert weir.ask("status")["unknown_addresses"] == [
            {"address": "203.0.113.9", "bytes": 1000}
        ]
        assert metrics.total("weir_link_dropped_packets_total", reason="subscriber_unknown") == 10
        assert metrics.total("weir_site_sent_packets_total", site="hill") == 30
        assert "weir_subscriber_" not in metrics.text
        each = weir.metrics("/metrics/subscribers")
        assert each.total("weir_subscriber_sent_packets_total", subscriber="bo") == 20


def test_the_socket_is_private_and_versioned(appliance, config):
    with appliance(config) as weir:

        def exchange(line):
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(str(weir.socket))
                client.sendall(line + b"\n")
                return json.load(client.makefile())

        assert weir.socket.stat().st_mode & 0o777 == 0o660
        reply = exchange(b'{"version": 1, "command": "status"}')
        assert (reply["version"], reply["ok"], reply["result"]["subscribers"]) == (1, True, 2)
        assert "version 1, not 2" in exchange(b'{"version": 2, "command": "status"}')["error"]
        assert not exchange(b"status")["ok"]


def test_a_reload_applies_a_good_file_and_a_bad_one_changes_nothing(appliance, config, folder):
    with appliance(config) as weir:
        settled(weir, 60)
        write_files(folder, [ROWS[0], row("bo", "192.0.2.16", 30)], {"hill": 100})
        weir.process.send_signal(signal.SIGHUP)
        weir.wait_until("weir_reloads_total", 1, result="success")
        bo = weir.ask("subscriber", "bo")["download"]
        assert (bo["max_bps"], bo["sent_packets"]) == (30e6, 20)

        write_files(folder, [row("bo", "192.0.2.16", 40), row("cy", "192.0.2.300", 9)], {})
        weir.configure(config + "strict = true")
        refused = weir.command("reload")
        assert refused.returncode == 1
        for text in (refused.stderr, weir.log, weir.command("status").stdout):
            assert "ShapedDevices.csv:3" in text
        assert weir.metrics().total("weir_last_reload_successful") == 0

        write_files(folder, ROWS, {"hill": 100})
        weir.configure(config.replace("out.pcap", "other.pcap"))
        assert "a restart is needed to change ports.lan" in weir.command("reload").stderr
        assert plan_of(weir, "bo") == 30e6

        weir.configure(config.replace("1gbit", "2gbit"))
        assert weir.ask("reload")["subscribers"] == 2
        assert weir.metrics().total("weir_link_rate_bytes_per_second") == 250e6


def test_a_restart_with_a_broken_file_goes_on_with_the_last_good_one(appliance, config, folder):
    with appliance(config):
        pass
    (folder / "ShapedDevices.csv").write_text("half an export")
    with appliance(config) as weir:
        assert "ERROR THE SUBSCRIBER FILES ARE BROKEN" in weir.log
        assert weir.metrics().total("weir_subscribers_from_last_good") == 1
        assert plan_of(weir, "anna") == 50e6
        assert run_weir("check", weir.config).returncode == 1
        write_files(folder, ROWS, {"hill": 100})
        weir.ask("reload")
        assert weir.metrics().total("weir_subscribers_from_last_good") == 0


def test_an_empty_export_cuts_nobody_off_and_is_not_kept(appliance, config, folder):
    with appliance(config + 'unknown = "drop"') as weir:
        write_files(folder, [], {"hill": 100})
        refused = weir.command("reload")
        assert refused.returncode == 1 and "cut everyone off" in refused.stderr
        weir.configure(config)
        assert weir.ask("reload")["subscribers"] == 0
    (folder / "ShapedDevices.csv").unlink()
    with appliance(config) as weir:
        assert plan_of(weir, "anna") == 50e6


def test_check_lists_every_bad_row(appliance, config, folder):
    bad = [row("cy", "192.0.2.999", 9), row("di", "192.0.2.16", 9), row("ed", "192.0.2.99", 9, "x")]
    write_files(folder, ROWS + bad, {"hill": 100})
    done = run_weir("check", appliance(config).config, "--strict")
    assert done.returncode == 1
    assert [line.split(".csv:")[1][:2] for line in done.stderr.splitlines()] == ["4:", "5:", "6:"]


def test_one_flow_gets_as_much_of_a_site_as_a_neighbours_thirty(appliance, folder):
    """The packet core itself plays the capture, so both homes are busy whenever it runs."""
    write_files(folder, [row(f"c{n}", address_of(n), 100, "hill") for n in (0, 1)], {"hill": 40})
    flows = [(0, 0)] * 30 + [(1, flow) for flow in range(30)]
    frames = [numbered(flow, 0, destination=address_of(home), length=1514) for home, flow in flows]
    write_pcap(folder / "flows.pcap", frames)
    ports = """
        dpdk = { hugepages = false, idle = "sleep" }
        ports.wan.device = "net_pcap0,rx_pcap=flows.pcap,infinite_rx=1"
        ports.lan.device = "net_null0,no-rx=1"
    """
    with appliance(ports + LINK + TABLE) as weir:
        weir.wait_until("weir_link_sent_packets_total", 5000)
        each = weir.metrics("/metrics/subscribers")
    sent = [each.total("weir_subscriber_sent_packets_total", subscriber=f"c{n}") for n in (0, 1)]
    # Either may be ahead by one burst.
    assert abs(sent[0] - sent[1]) <= 64 and sum(sent) >= 5000


def test_100_reloads_of_20000_subscribers_lose_and_reorder_nothing(appliance, folder):
    count, packets = 20_000, 200_000
    # Trains of twenty wait in their subscriber's queue, so reloads find packets to move.
    flows = [n // 20 * 37 % count for n in range(packets)]
    frames = [numbered(f, n, destination=address_of(f), length=250) for n, f in enumerate(flows)]
    link = LINK.replace("wan", "paced") + 'codel = { target = "1s", interval = "2s" }'
    link += '\nadmission = { min_fair_rate = "10kbit" }'
    ports = pcap_ports(folder, frames)
    write_many(folder, count, 0.5, sites=20)
    with appliance(ports + paced("2mbit", packets) + link + TABLE) as weir:
        for turn in range(100):
            if turn % 10 == 0:
                write_many(folder, count, 0.5 + turn / 1000, sites=20 + turn)
            own = f'buffer = "{100 + turn}ms"'
            weir.configure(ports + paced("2mbit", packets) + link + TABLE + own)
            weir.ask("reload")
        assert weir.metrics().total("weir_link_queued_packets", link="pacer") > 0
        weir.configure(ports + paced("150mbit", packets) + link + TABLE)
        weir.ask("reload")
        settled(weir, packets)
    assert by_flow(frames_out(folder)) == by_flow(frames)


@pytest.mark.parametrize(("each", "warns"), [(50, False), (51, True)])
def test_check_warns_of_an_oversold_site_and_takes_the_keys_for_sharing(folder, each, warns):
    rows = [row(f"c{n}", address_of(n), 80, "hill", guarantee_mbps=each) for n in range(2)]
    write_files(folder, rows, {"hill": 100})
    link = LINK + 'codel = { l4s_threshold = "1ms" }\n'
    keys = 'share = "plan"\nack_filter = true\noverhead = "docsis"\n'
    (folder / "weir.toml").write_text(pcap_ports(folder, []) + link + TABLE + keys)
    checked = run_weir("check", folder / "weir.toml", "--json")
    assert checked.returncode == 0, checked.stderr
    oversold = [text for text in json.loads(checked.stdout)["warnings"] if "oversold" in text]
    wanted = 'site "hill" is oversold: the minimums under it add up to 102 Mbit/s, and it has 100'
    assert [wanted in text for text in oversold] == [True] * warns
