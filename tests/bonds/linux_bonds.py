"""weir between two of Linux's 802.3ad bonds, in a guest. `tests/bonds/run` runs it.

Its name keeps it out of the default run. Each bond is in a network namespace, `wan` or `lan`, and
has the members eth0 and eth1. Their veth peers are weir's ports, such as wan0.
"""

import json
import shutil
import tempfile
import time
from pathlib import Path

import pytest

from conftest import WEIR
from weirlab.appliance import wait_for
from weirlab.faults import balance
from weirlab.guest import Guest, GuestAppliance, install_guest_packages

ADDRESSES = {"wan": "198.18.0.1", "lan": "198.18.0.2"}
PORTS = [f"{side}{member}" for side in ADDRESSES for member in (0, 1)]
TRAFFIC = "/usr/bin/python3 -IS traffic.py"
# IEEE 802.1AX's port state: active, short time-out, aggregating, in sync, collecting, distributing.
IN_USE = 0b0011_1111
RATE, DROPPED = "weir_link_rate_bytes_per_second", "weir_link_dropped_packets_total"
PATIENCE = 180

SETUP = """
PATH=$PATH:/usr/sbin:/sbin
side=$1 address=$2
ip netns add $side
ip -n $side link add bond0 type bond \
    mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4
for member in 0 1; do
    ip link add $side$member type veth peer eth$member netns $side
    ip link set $side$member addrgenmode none
    ip link set $side$member arp off up
    ip netns exec $side ethtool -K eth$member tx off
    ip -n $side link set eth$member master bond0
done
ip -n $side address add $address/24 dev bond0
ip -n $side link set bond0 up
"""


@pytest.fixture(scope="module")
def guest():
    install_guest_packages()
    with (
        tempfile.TemporaryDirectory(prefix="weir-") as folder,
        Guest(Path(folder), {}, modules=("bonding", "veth")) as guest,
    ):
        shutil.copy(Path(__file__).with_name("traffic.py"), folder)
        (guest.folder / "setup").write_text(SETUP)
        for side, address in ADDRESSES.items():
            guest.run(f"sh -e setup {side} {address}")
        guest.run(f"ip netns exec lan {TRAFFIC} echo > echo.log 2>&1 &")
        yield guest


def bonded(guest, download, down_with_peer):
    follows = f"down_with_peer = {json.dumps(down_with_peer)}"
    config = "".join(f'ports.{port} = {{ device = "{port}", {follows} }}\n' for port in PORTS)
    config += f"""
        dpdk = {{ hugepages = true, idle = "sleep" }}
        links.upload = {{ from = ["lan0", "lan1"], to = ["wan0", "wan1"] }}
        [links.download]
        from = ["wan0", "wan1"]
        to = ["lan0", "lan1"]
        {download}
    """
    return GuestAppliance(guest, WEIR, config)


def members(guest, side):
    links = json.loads(guest.run(f"ip -n {side} -json -details link show master bond0"))
    return {int(link["ifname"][-1]): link["linkinfo"]["info_slave_data"] for link in links}


def wait_for_members(guest, wanted):
    """Until these are the members that both bonds use, in one aggregator each."""

    def uses_them(side):
        used = {
            member: state["ad_aggregator_id"]
            for member, state in members(guest, side).items()
            if state["mii_status"] == "UP"
            and state["ad_actor_oper_port_state"] == state["ad_partner_oper_port_state"] == IN_USE
        }
        return set(used) == wanted and len(set(used.values())) == 1

    wait_for(f"the bonds to use {wanted}", lambda: all(map(uses_them, ADDRESSES)), PATIENCE)


def plug(guest, side, member, plugged):
    """For weir's port, this is as if the cable were pulled."""
    guest.run(f"ip -n {side} link set eth{member} {'up' if plugged else 'down'}")


def frames_by_port(guest, weir):
    """What each port sent while 32 flows crossed and came back."""
    before = weir.metrics()
    guest.run(f"ip netns exec wan {TRAFFIC} ask {ADDRESSES['lan']}")
    after, name = weir.metrics(), "weir_port_sent_packets_total"
    return {port: after.total(name, port=port) - before.total(name, port=port) for port in PORTS}


@pytest.mark.parametrize("down_with_peer", [True, False])
def test_the_bonds_form_and_outlast_a_pulled_cable(guest, down_with_peer):
    with bonded(guest, 'member_rate = "10mbit"', down_with_peer) as weir:
        wait_for_members(guest, {0, 1})
        assert all(frames_by_port(guest, weir).values())
        for side, other, member in [("lan", "wan", 0), ("wan", "lan", 1)]:
            plug(guest, side, member, False)
            wait_for_members(guest, {1 - member})
            wait_for("a lower rate", lambda: weir.metrics().total(RATE) == 10e6 / 8, PATIENCE)
            # Without `down_with_peer`, the far bond has only LACP to go by.
            far = "DOWN" if down_with_peer else "UP"
            wait_for(
                f"the far end to be {far}",
                lambda at=(other, member, far): members(guest, at[0])[at[1]]["mii_status"] == at[2],
                PATIENCE,
            )
            frames = frames_by_port(guest, weir)
            assert min(frames[f"wan{1 - member}"], frames[f"lan{1 - member}"]) >= 32

            plug(guest, side, member, True)
            wait_for_members(guest, {0, 1})
            wait_for("the whole rate", lambda: weir.metrics().total(RATE) == 20e6 / 8, PATIENCE)
            assert all(frames_by_port(guest, weir).values())


def test_lacp_holds_and_recovers_in_overload_and_the_members_have_one_rate(guest):
    """A frame waits 10 s in this queue, and LACP times out after 3 s."""
    with bonded(guest, 'rate = "50kbit"\nscheduler = "fifo"\nbuffer = "10s"', True) as weir:
        wait_for_members(guest, {0, 1})
        # ARP would time out in the queue too.
        mac = json.loads(guest.run("ip -n lan -json link show bond0"))[0]["address"]
        guest.run(f"ip -n wan neighbour replace {ADDRESSES['lan']} lladdr {mac} dev bond0")
        guest.run(f"ip netns exec wan {TRAFFIC} flood {ADDRESSES['lan']} & echo $! > flood.pid")
        wait_for("overload", lambda: weir.metrics().total(DROPPED, reason="queue_full"), PATIENCE)
        began, before = time.monotonic(), weir.metrics()

        def grown(metrics, name, **labels):
            return metrics.total(name, **labels) - before.total(name, **labels)

        def link_local(metrics):
            events = "weir_link_events_total"
            return grown(metrics, events, link="download", event="link_local_passed")

        wait_for("ten rounds of LACP", lambda: link_local(weir.metrics()) >= 20, PATIENCE)
        wait_for_members(guest, {0, 1})
        plug(guest, "lan", 1, False)
        wait_for_members(guest, {0})
        plug(guest, "lan", 1, True)
        wait_for_members(guest, {0, 1})
        after, seconds = weir.metrics(), time.monotonic() - began
        guest.run("kill $(cat flood.pid)")

    assert balance(after, "download")["queued"] > 0
    # An LACPDU has 124 bytes. The shaper may be ahead by a frame.
    shaped = grown(after, "weir_link_sent_bytes_total", link="download") - 124 * link_local(after)
    assert 0 < shaped <= 50_000 / 8 * seconds + 1514
    assert all(grown(after, "weir_port_sent_packets_total", port=port) > 0 for port in PORTS)
