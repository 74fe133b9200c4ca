"""Changes to a running weir: that they are enforced, and what the disk makes of them."""

import itertools
import os
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from conftest import WEIR, need, need_tools
from real_clock import never_faster_than, on_real_clock
from weirlab.appliance import Appliance, Refused, wait_for
from weirlab.hosts_traffic import Transfer, ping_until_answered
from weirlab.raw_traffic import arrived, send
from weirlab.subscribers import TABLE, address_of, row, set_plan, write_files
from weirlab.wire import CLIENT_ADDRESS

IDLE = """
dpdk = { hugepages = false, idle = "sleep", mbufs = 8000 }
ports = { wan.device = "net_null0,no-rx=1", lan.device = "net_null1,no-rx=1" }
links.download = { from = "wan", to = "lan", rate = "10mbit" }
[subscribers]
download_link = "download"
"""
# Where `send` addresses its frames.
SENT_TO = "198.19.0.1"


def edit(weir, *edits):
    return weir.request("edit", edits=edits)


def plans(weir):
    listed = weir.request("subscribers", limit=10_000)["subscribers"]
    return {each["id"]: each["download"]["max_bps"] // 10**6 for each in listed}


def sent_packets(weir, name):
    return weir.request("subscriber", id=name, at_once=True)["download"]["sent_packets"]


def test_the_frame_after_the_answer_is_under_the_change(appliance, wire, folder):
    write_files(folder, [row("anna", SENT_TO, 50)], {})
    with appliance(wire.config(f'rate = "1gbit"\n{TABLE}unknown = "drop"')) as weir:

        def cross(count):
            before = arrived(wire.client)
            send(wire.server, count)
            wait_for("the frames", lambda: arrived(wire.client) == before + count)

        cross(3)
        edit(weir, set_plan("bo", 20, addresses=[SENT_TO], take_addresses=True))
        cross(5)
        weir.ask("reload")
        cross(2)
        assert (sent_packets(weir, "anna"), sent_packets(weir, "bo")) == (3, 7)
        edit(weir, {"remove_subscriber": {"id": "bo"}})
        cross(1)
        assert sent_packets(weir, "anna") == 4
        edit(weir, set_plan("anna", 50, addresses=[]))
        send(wire.server, 6)
        weir.wait_until("weir_link_dropped_packets_total", 6, reason="subscriber_unknown")
        assert arrived(wire.client) == 11

        # Whoever is given the address is no longer reported as unknown.
        assert [each["address"] for each in weir.ask("status")["unknown_addresses"]] == [SENT_TO]
        edit(weir, set_plan("cy", 5, addresses=[SENT_TO]))
        assert weir.ask("status")["unknown_addresses"] == []
        assert f'subscriber "cy" is set: addresses [{SENT_TO}/32], download 5 Mbit/s' in weir.log
        assert f"(by uid {os.getuid()})" in weir.log


@on_real_clock
def test_tcp_is_held_to_a_lowered_plan_and_then_to_a_lowered_site(appliance, wire, folder):
    write_files(folder, [row("anna", CLIENT_ADDRESS, 40, "hill")], {"hill": 100})
    with appliance(wire.config(f'rate = "1gbit"\n{TABLE}')) as weir:
        Transfer(wire).begin_endless_tcp(2)
        site = {"set_site": {"name": "hill", "to": {"download": {"max_bps": 3 * 10**6}}}}
        for change, bps in [(set_plan("anna", 8), 8e6), (site, 3e6)]:
            edit(weir, change)
            with never_faster_than(bps, wire.client):
                enough = arrived(wire.client) + 400
                wait_for("400 frames", lambda enough=enough: arrived(wire.client) > enough)


def test_others_lose_nothing_and_keep_their_counters_while_many_come_and_go(
    appliance, wire, folder
):
    write_files(folder, [], {})
    config = wire.config(f'rate = "1gbit"\n{TABLE}unknown = "drop"')
    with appliance(config) as weir, ThreadPoolExecutor() as threads:
        edit(weir, set_plan("first", 5), set_plan("anna", 50, addresses=[CLIENT_ADDRESS]))
        pings = threads.submit(ping_until_answered, wire, 50)
        # Anna's index changes, when the last subscriber takes that of one who has gone.
        gone = [{"remove_subscriber": {"id": "first"}}]
        for turn in itertools.takewhile(lambda _: not pings.done(), itertools.count()):
            names = {f"c{turn}-{n}": address_of(n) for n in range(20)}
            edit(weir, *gone)
            edit(weir, *(set_plan(name, 5, addresses=[at]) for name, at in names.items()))
            gone = [{"remove_subscriber": {"id": name}} for name in names]
        metrics, each = weir.metrics(), weir.metrics("/metrics/subscribers")
        assert pings.result().lost <= metrics.total("weir_port_missed_packets_total")
        assert metrics.total("weir_link_dropped_packets_total") == 0
        assert each.total("weir_subscriber_sent_packets_total", subscriber="anna") >= 50


def test_a_boost_ends_by_itself(appliance):
    with appliance(IDLE) as weir:
        edit(weir, set_plan("anna", 5), set_plan("anna", 9, for_seconds=3600))
        origin = weir.ask("subscriber", "anna")["origins"]["download.max_bps"]
        assert origin["source"] == "operator" and 0 < origin["seconds_left"] <= 3600
        edit(weir, set_plan("anna", 7, for_seconds=0.2))
        wait_for("the boost to end", lambda: plans(weir) == {"anna": 5})
        assert "the time is up for download 7 Mbit/s" in weir.log


def test_what_was_acknowledged_survives_kills_at_random_moments(appliance):
    """Batch `n` sets ten subscribers to `n` Mbit/s, and so shows if it was applied in part."""
    weir, moments, acknowledged = appliance(IDLE), random.Random(1), 0
    names = [f"c{n}" for n in range(10)]
    for _ in range(8):
        with weir:
            assert weir.request("status")["store"]["state"] == "sound", weir.log
            found = plans(weir)
            stored = found.get("c0", 0)
            assert stored in (acknowledged, acknowledged + 1)
            assert found == dict.fromkeys(names if stored else [], stored)
            killer = threading.Timer(moments.uniform(0, 0.15), weir.process.kill)
            killer.start()
            with pytest.raises(OSError):
                for acknowledged in itertools.count(stored):
                    edit(weir, *(set_plan(name, acknowledged + 1) for name in names))
            assert weir.wait_for_end() == -signal.SIGKILL


def test_a_full_disk_refuses_changes_and_loses_none(folder):
    need(os.geteuid() == 0, "root, to mount a small file system")
    need_tools("unshare")
    disk = folder / "disk"
    disk.mkdir()
    mount = f'mount -t tmpfs -o size=1m small {disk} && STATE_DIRECTORY={disk} exec "$@"'
    with Appliance(WEIR, folder, IDLE, ["unshare", "--mount", "sh", "-c", mount, "sh"]) as weir:
        filler = Path(f"/proc/{weir.process.pid}/root{disk}/filler")
        # Once before the store's file is made, and once after.
        for mbps, before in [(5, {}), (6, {"anna": 5})]:
            with pytest.raises(OSError, match="No space"):
                filler.write_bytes(bytes(2 << 20))
            with pytest.raises(Refused, match=r"nothing was changed.*the disk is full"):
                edit(weir, set_plan("anna", mbps))
            assert plans(weir) == before
            assert "THE STORE CANNOT BE WRITTEN" in weir.command("status").stdout
            assert weir.metrics().total("weir_store_writable") == 0
            filler.unlink()
            edit(weir, set_plan("anna", mbps))
            assert (plans(weir), weir.metrics().total("weir_store_writable")) == ({"anna": mbps}, 1)


def test_a_start_with_a_damaged_or_unusable_store_says_so_and_goes_on(appliance, folder):
    write_files(folder, [row("anna", "192.0.2.1", 50)], {})
    config, store = IDLE + 'file = "ShapedDevices.csv"', folder / "weir.store.sqlite"
    store.write_bytes(random.Random(1).randbytes(20_000))
    with appliance(config) as weir:
        assert "THE STORE WAS DAMAGED" in weir.log
        assert "THE STORE WAS DAMAGED" in weir.command("status").stdout
        assert weir.metrics().total("weir_store_salvaged") == 1
        edit(weir, set_plan("bo", 20))

    # Opening a pipe would wait for ever.
    store.rename(folder / "sound")
    os.mkfifo(store)
    with appliance(config) as weir:
        assert "THE STORE CANNOT BE USED" in weir.log and plans(weir) == {"anna": 50}
        with pytest.raises(Refused, match="not a regular file"):
            edit(weir, set_plan("cy", 5))
        (folder / "sound").rename(store)
        weir.ask("reload")
        assert plans(weir) == {"anna": 50, "bo": 20}
