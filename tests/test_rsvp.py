"""Reservations: by RSVP messages that scapy builds and tshark decodes, and by an operator."""

import select
import time

import pytest
from scapy.layers.l2 import Ether

from captures import pcap_ports, settled
from conftest import need_tools, weir
from real_clock import on_real_clock
from signalling import rsvp_messages as rsvp
from signalling.island import Island
from test_errors import assert_one_message
from test_mpls import LINK
from weirlab import faults
from weirlab.appliance import wait_for
from weirlab.frames import udp_frame, write_pcap
from weirlab.wire import run

SENDER, RECEIVER = "203.0.113.1", "198.51.100.9"
RESERVING = 'rate = "8mbit"\nreservations = { rsvp = true }'


@pytest.fixture
def island(namespaces):
    with Island() as island:
        yield island


def session(**options):
    return rsvp.Session(RECEIVER, 5004, "192.0.2.1", "192.0.2.2", **options)


def listed(running):
    return running.ask("reservations")["reservations"]


def test_messages_cross_and_refusals_are_answered(island, folder):
    need_tools("tshark")
    ipv6 = rsvp.Session("2001:db8:2::9", 5004, "2001:db8::1", "2001:db8::2")
    exchanges = [
        rsvp.sample_exchange(session(), SENDER, "203.0.113.2"),
        rsvp.sample_exchange(ipv6, "2001:db8:1::1", "2001:db8:1::2"),
    ]
    # For each message: whether it goes on, the error that comes back (RFC 2205, appendix B), and
    # how many reservations there are then.
    expected = [
        ("whole", None, 0),
        ("whole", None, 0),
        ("whole", None, 0),
        ("trimmed", (0, 1, 2), 1),
        (None, (1, 1, 2), 1),
        (None, (0, 5, rsvp.FIXED), 1),
        ("whole", None, 0),
        ("whole", None, 1),
        ("whole", None, 1),
        ("whole", None, 0),
    ]
    made = []
    with island.weir(folder, RESERVING) as running:
        for exchange in exchanges:
            for message, (onward, error, count) in zip(exchange, expected, strict=True):
                downstream = message[Ether].src == ipv6.upstream_mac
                near, far = (island.wan, island.lan) if downstream else (island.lan, island.wan)
                near.send(bytes(message))
                if onward == "whole":
                    assert far.recv(2048) == bytes(message)
                elif onward:
                    made.append(far.recv(2048))
                    assert len(made[-1]) < len(message)
                if error:
                    made.append(near.recv(2048))
                    assert rsvp.error_of(made[-1]) == error
                assert len(listed(running)) == count
        # Other nodes' errors only cross.
        assert island.cross(made[1]) == made[1]
        path_err = bytes(session().path_err(SENDER, 4000))
        island.lan.send(path_err)
        assert island.wan.recv(2048) == path_err
        assert running.metrics().total("weir_rsvp_messages_total", kind="error") == 2
        assert select.select([island.wan, island.lan], [], [], 0)[0] == []
        assert running.metrics().total("weir_rsvp_refusals_total", link="download") == 6

    decode = ("tshark", "-n", "-r", str(write_pcap(folder / "made.pcap", made)))
    text = run(*decode, "-o", "ip.check_checksum:TRUE", "-V")
    assert text.count("Message Type: RESV ERROR") == 6 and text.count("Message Checksum") == 8
    assert not any(word in text for word in ("Expert Info", "Malformed", "incorrect"))


def test_a_wildcard_reservation_and_a_flood_of_messages(island, folder):
    flow = session()
    with island.weir(folder, RESERVING.replace("true", "true, message_rate = 50")) as running:
        island.cross(flow.path(SENDER, 4000, 1e4, 3000))
        island.lan.send(bytes(flow.resv(rsvp.WILDCARD, rsvp.controlled_load(1e4, 3000))))
        island.wan.recv(2048)
        [row] = listed(running)
        assert (row["filter"]["senders"], row["service"]) == ([], {"predictive": 2})
        island.cross(udp_frame("192.0.2.99", RECEIVER, (7, 5004)))
        running.wait_until("weir_link_events_total", 1, event="reservation_used")

        other = bytes(rsvp.Session(RECEIVER, 6000, "192.0.2.1", "192.0.2.2").path(SENDER, 1, 1, 1))
        for _ in range(400):
            island.wan.send(other)
        assert [island.lan.recv(2048) for _ in range(400)] == [other] * 400
        assert running.metrics().total("weir_rsvp_unexamined_messages_total") >= 100
        assert len(listed(running)) == 1


def flood(island, running):
    """How many of a flow's 50 frames leave, when they come behind 800 of 20 other flows.

    The packet core finds them all waiting, so their fate does not depend on when it runs.
    """
    flow = udp_frame(SENDER, RECEIVER, (4000, 5004), 1000)
    others = [udp_frame(SENDER, RECEIVER, (port, 9), 1000) for port in range(20)]
    before = faults.balance(settled(running, 0), "download")
    with faults.stopped(*faults.packet_cores(running)):
        for frame in others * 40 + [flow] * 50:
            island.wan.send(frame)
    after = faults.balance(settled(running, before["received"] + 850), "download")
    left = [island.lan.recv(2048) for _ in range(after["sent"] - before["sent"])]
    return left.count(flow)


@on_real_clock
def test_a_reserved_flow_passes_a_full_buffer_until_its_refreshes_stop(island, folder):
    def refresh(flow):
        island.cross(flow.path(SENDER, 4000, 300e3, 200e3))
        flowspec = rsvp.guaranteed(300e3, 200e3, 400e3)
        island.lan.send(bytes(flow.resv(rsvp.FIXED, flowspec, rsvp.filter_spec(SENDER, 4000))))
        island.wan.recv(2048)

    with island.weir(folder, RESERVING + "\nbuffer = 210") as running:
        refresh(session())
        wait_for("the reservation", lambda: listed(running))
        reserved = flood(island, running)
        began = time.monotonic()
        refresh(session(refresh_ms=300))
        wait_for("the reservation to expire", lambda: not listed(running))
        # RFC 2205, section 3.7.
        assert time.monotonic() - began >= (3 + 0.5) * 1.5 * 0.3
        unreserved = flood(island, running)
    assert reserved == 50
    # Its 21st of the buffer is 10 frames, and the longest queue is found within a factor of two.
    assert 0 < unreserved <= 2 * 10 + 2


def test_an_operator_adds_and_removes_and_a_reload_keeps_them(island, folder):
    keys = 'rate = "8mbit"\nreservations = { admission = "measured", measurement_window = "600s" }'

    def add(port, rate, *more):
        flags = ("--link", "download", "--to", f"{RECEIVER}:{port}", "--rate", rate)
        return running.command("reservations", "add", *flags, "--depth", "2kB", *more)

    def used():
        island.cross(udp_frame(SENDER, RECEIVER, (4000, 1)))
        return running.metrics().total("weir_link_events_total", event="reservation_used")

    with island.weir(folder, keys) as running:
        done = add(1, "5mbit", "--service", "predictive-2", "--from", SENDER)
        assert done.stdout == "added reservation 1\n"
        assert "only 1 Mbit/s is left" in add(2, "4mbit").stderr
        keys = keys.replace("600s", "1s")
        running.configure(island.config(keys))
        running.ask("reload")
        # The two declare more than the 6 Mbit/s that can be reserved, but the first is idle.
        wait_for("the first to be measured", lambda: add(2, "4mbit").returncode == 0)
        assert used() == 1
        running.configure(island.config(keys.replace("8mbit", "9mbit")))
        running.ask("reload")
        assert used() == 2
        row = f"download 1 operator udp {SENDER} {RECEIVER}:1 predictive-2 5 Mbit/s 2 kB never"
        assert running.command("reservations").stdout.splitlines()[1].split() == row.split()
        assert running.metrics().total("weir_link_reserved_bytes_per_second") == 9e6 / 8
        assert "reservations on download: 2" in running.command("status").stdout

        assert running.ask("reservations", "remove", "1", "--link", "download")["id"] == 1
        assert used() == 2
        for link, message in [("download", "no reservation 1"), ("upload", "no reservations")]:
            assert message in running.command("reservations", "remove", "1", "--link", link).stderr
        running.configure(island.config(""))
        running.ask("reload")
        assert listed(running) == []


@pytest.mark.parametrize(
    "text, message",
    [
        (RESERVING, "needs a link that carries the same ports"),
        ("reservations = {}", "needs the link's `rate`"),
        ('rate = "1mbit"\nshards = 2\nreservations = {}', "rules out `shards`"),
        ('rate = "1mbit"\nreservations.reservable = 2', "reservable: 2 is not a share"),
    ],
    ids=["one way", "no rate", "shards", "share"],
)
def test_a_mistake_is_named(folder, text, message):
    (folder / "weir.toml").write_text(pcap_ports(folder, []) + LINK + text)
    assert_one_message(weir("check", folder / "weir.toml"), "line ", message)
