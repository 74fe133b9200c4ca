"""Several wires as one link, on veth pairs and virtual ports.

Rates and delays are judged in pipeline/tests/links/bonds.rs, and Linux's bonds in tests/bonds.
"""

import json
import os
import select

import pytest
from scapy.contrib.lacp import LACP, SlowProtocol
from scapy.layers.l2 import Ether

from captures import by_flow, frames_out, numbered, settled
from conftest import WEIR, weir
from signalling import rsvp_messages as rsvp
from signalling.island import Island
from test_errors import assert_one_message
from test_rsvp import RESERVING, SENDER, session
from weirlab import faults
from weirlab.appliance import Appliance, wait_for
from weirlab.frames import udp_frame, write_pcap
from weirlab.subscribers import TABLE, row, set_plan, write_files
from weirlab.wire import run

SENT, DROPPED = "weir_link_sent_packets_total", "weir_link_dropped_packets_total"
RATE = "weir_link_rate_bytes_per_second"
MEMBERS = (0, 1, 2)
FROM_TO = 'from = ["wan0", "wan1", "wan2"]\nto = ["lan0", "lan1", "lan2"]'


def lacp(member):
    head = Ether(dst="01:80:c2:00:00:02", src=f"02:00:00:00:00:0{member}")
    return bytes(head / SlowProtocol() / LACP(actor_port_number=member))


def config(download="", port_keys="", dpdk=""):
    """The way back lists the members in another order."""
    ports = [f"{side}{member}" for side in ("wan", "lan") for member in MEMBERS]
    text = "".join(f'ports.{port} = {{ device = "{port}"{port_keys} }}\n' for port in ports)
    return f"""{text}
        dpdk = {{ hugepages = false, idle = "sleep"{dpdk} }}
        [links.upload]
        from = ["lan2", "lan0", "lan1"]
        to = ["wan2", "wan0", "wan1"]
        [links.download]
        {FROM_TO}
        {download}
    """


class Rack:
    """`wan` and `lan` are lists of raw sockets at the far ends of the members."""

    def __init__(self, island, folder):
        self.island, self.folder = island, folder
        self.wan, self.lan = (
            [island.enter_context(island.end(f"{side}{member}")) for member in MEMBERS]
            for side in ("wan", "lan")
        )

    def weir(self, text):
        return Appliance(WEIR, self.folder, text, ("ip", "netns", "exec", self.island.name))

    def cross(self, member, frame):
        self.wan[member].send(frame)
        return self.lan[member].recv(2048)

    def is_quiet(self):
        return not select.select(self.wan + self.lan, [], [], 0)[0]


@pytest.fixture
def rack(namespaces, folder):
    with Island() as island:
        yield Rack(island, folder)


def plug(port, plugged):
    run("ip", "link", "set", f"{port}-far", "up" if plugged else "down")


def has_carrier(port):
    return "LOWER_UP" in json.loads(run("ip", "-json", "link", "show", f"{port}-far"))[0]["flags"]


@pytest.mark.parametrize("shards, cores", [(1, 1), (2, 2)])
def test_a_frame_leaves_by_the_partner_of_its_port(rack, cpus, shards, cores):
    """The frames wait in the queue through a reload. One flow is on every member."""
    keys, dpdk = f"shards = {shards}\nbuffer = 1000\nrate = ", f", cores = {cpus[:cores]}"
    frames = [
        [numbered(n % 5, 100 * member + n, length=1000) for n in range(50)] for member in MEMBERS
    ]
    with rack.weir(config(keys + '"100kbit"', dpdk=dpdk)) as running:
        for member in MEMBERS:
            for frame in frames[member]:
                rack.wan[member].send(frame)
                rack.lan[member].send(frame)
        running.wait_until("weir_link_received_packets_total", 150, link="download")
        running.configure(config(keys + '"1gbit"', dpdk=dpdk))
        running.ask("reload")
        for end, sent in zip(rack.wan + rack.lan, frames * 2, strict=True):
            assert by_flow(end.recv(2048) for _ in sent) == by_flow(sent)
        assert settled(running, 150).total(DROPPED) == 0 and rack.is_quiet()


@pytest.mark.parametrize("rx_queues", [1, 2])
def test_shards_on_two_cores_send_on_every_member(appliance, folder, cpus, rx_queues):
    """Each core has a transmit queue on each member, which writes a file of its own."""
    text = f"""
        dpdk = {{ hugepages = false, idle = "sleep", cores = {cpus} }}
        links.download = {{ from = ["wan0", "wan1"], to = ["lan0", "lan1"], shards = 2 }}
    """
    offered = [[], []]
    for member, own in enumerate(offered):
        inputs = ""
        for queue in range(rx_queues):
            # Tagged twice, a flow is not taken to be spread by RSS, and may change cores.
            first = 1000 * member + 100 * queue
            frames = [numbered(first + n % 20, n, vlans=[1, 2][: n % 2 * 2]) for n in range(200)]
            own += frames
            inputs += f",rx_pcap={write_pcap(folder / f'in{first}.pcap', frames).name}"
        text += f"""
            ports.wan{member} = {{ device = "net_pcap{member}{inputs}", rx_queues = {rx_queues} }}
            ports.lan{member}.device = "net_pcap1{member},tx_pcap={member}a,tx_pcap={member}b"
        """
    with appliance(text) as running:
        settled(running, 400 * rx_queues)
    for member, own in enumerate(offered):
        one, other = (frames_out(folder, f"{member}{queue}") for queue in "ab")
        assert one and other and by_flow(one + other) == by_flow(own)


def test_lacp_overtakes_a_full_queue_and_keeps_out_of_the_links_vlans(rack):
    """The queue would take 13 minutes to empty."""
    keys = 'rate = "1kbit"\nscheduler = "fifo"\nbuffer = 100\nfrom_vlan = 5\nto_vlan = 6'
    other = f"\n[links.other]\n{FROM_TO}\nfrom_vlan = 7"
    with rack.weir(config(keys + other)) as running:
        for _ in range(200):
            rack.wan[0].send(udp_frame(length=1000, vlans=[5]))
        running.wait_until(DROPPED, 50, reason="queue_full")
        for member in (2, 1):
            # The kernel takes the tag off.
            assert rack.cross(member, udp_frame(length=104, vlans=[7])) == udp_frame(length=100)
            assert rack.cross(member, lacp(member)) == lacp(member)
        rack.wan[0].send(lacp(0))
        assert len(list(iter(lambda: rack.lan[0].recv(2048), lacp(0)))) < 100
        metrics = running.metrics()
        assert metrics.total("weir_link_events_total", event="link_local_passed") == 3
        assert metrics.total("weir_port_unclaimed_packets_total") == 0


def test_a_pulled_cable_takes_down_its_own_member_and_lowers_the_rate(rack):
    def rate_becomes(mbps):
        wait_for(f"{mbps} Mbit/s", lambda: running.metrics().total(RATE) == mbps * 1e6 / 8)

    keys, follow = 'rate = "25mbit"\nmember_rate = "10mbit"', ", down_with_peer = true"
    with rack.weir(config(keys, follow)) as running:
        rate_becomes(25)
        plug("lan1", False)
        wait_for("the other end to notice", lambda: not has_carrier("wan1"))
        rate_becomes(20)
        assert all(rack.cross(member, udp_frame()) == udp_frame() for member in (0, 2))
        members = running.ask("status")["links"][0]["members"]
        assert members == [{"from": f"wan{n}", "to": f"lan{n}", "up": n != 1} for n in MEMBERS]
        assert "download: the member wan1 > lan1 is DOWN" in running.command("status").stdout
        assert running.metrics().total("weir_link_member_up", link="upload") == 2

        running.configure(config(keys.replace("10mbit", "9mbit"), follow))
        running.ask("reload")
        assert running.metrics().total(RATE) == 18e6 / 8
        plug("lan1", True)
        rate_becomes(25)
        assert has_carrier("wan1") and running.log.count("is taken down") == 1

        running.configure(config(keys, follow).replace(', "wan2"]', "]").replace(', "lan2"]', "]"))
        assert "a restart is needed to change links.download.from" in (
            running.command("reload").stderr
        )


def test_subscribers_and_changes_to_them_outlast_a_pulled_cable(rack, folder):
    write_files(folder, [row("anna", "198.19.0.1", 5)], {})
    frames = {"anna": udp_frame(), "bert": udp_frame(destination="198.19.0.2")}
    with rack.weir(config(f'member_rate = "10mbit"\n{TABLE}unknown = "drop"')) as running:
        running.request("edit", edits=[set_plan("bert", 5, addresses=["198.19.0.2"])])
        assert rack.cross(1, lacp(1)) == lacp(1)
        plug("wan1", False)
        wait_for("a lower rate", lambda: running.metrics().total(RATE) == 20e6 / 8)
        running.request("edit", edits=[set_plan("anna", 6)])
        assert running.metrics().total(RATE) == 20e6 / 8
        for name, frame in frames.items():
            assert [rack.cross(member, frame) for member in (0, 2)] == [frame] * 2
            usage = running.request("subscriber", id=name, at_once=True)["download"]
            assert usage["sent_packets"] == 2


def test_frames_for_a_member_that_is_down_never_enter_the_queue(rack):
    with rack.weir(config('member_rate = "1kbit"')) as running:
        plug("lan1", False)
        wait_for("weir to notice", lambda: running.metrics().total(RATE) == 2000 / 8)
        for _ in range(50):
            rack.wan[1].send(udp_frame(length=1000))
        metrics = running.wait_until(DROPPED, 50, reason="port_stalled")
        counts = faults.balance(metrics, "download")
        assert counts == {"received": 50, "sent": 0, "dropped": 50, "queued": 0}
        assert rack.cross(0, udp_frame()) == udp_frame()


def test_the_narrowest_member_sets_the_longest_frame(rack):
    run("ip", "link", "set", "lan2", "mtu", "1400")
    with rack.weir(config()) as running:
        for member in MEMBERS:
            rack.wan[member].send(udp_frame(length=1415))
            assert rack.cross(member, udp_frame(length=1414)) == udp_frame(length=1414)
        assert running.metrics().total(DROPPED, reason="port_frame_size") == 3
        assert "lan2 has an MTU of 1400" in weir("doctor", running.config).stdout


def test_rsvp_and_its_errors_keep_to_their_member(rack):
    flow = session()
    path = bytes(flow.path(SENDER, 4000, 1e4, 3000))
    with rack.weir(config(RESERVING)) as running:
        for member in MEMBERS:
            assert rack.cross(member, path) == path
            rack.lan[member].send(bytes(flow.resv(rsvp.WILDCARD, rsvp.guaranteed(1e4, 3000, 1e7))))
            # RFC 2205, appendix B: the bandwidth is not available.
            assert rsvp.error_of(rack.lan[member].recv(2048))[1:] == (1, 2)
        resv = bytes(flow.resv(rsvp.WILDCARD, rsvp.controlled_load(1e4, 3000)))
        rack.lan[1].send(resv)
        assert rack.wan[1].recv(2048) == resv and rack.is_quiet()
        assert len(running.ask("reservations")["reservations"]) == 1


@pytest.mark.parametrize("divert", ["vlan = 9", 'to = "lan"'], ids=["by tag", "by port"])
def test_refused_flows_are_diverted_from_every_member(rack, cpus, divert):
    """Two flows are backlogged on the first member for minutes, so the link admits no other."""
    keys = f"""
        rate = "100kbit"
        buffer = 2000
        admission = {{ min_fair_rate = "90kbit", grace = "0s", divert = {{ {divert} }} }}
        [ports.lan]
        device = "lan"
    """
    with rack.weir(config(keys, dpdk=f", cores = {cpus[:1]}")) as running:
        with faults.stopped(*faults.packet_cores(running)):
            for number in range(1500):
                rack.wan[0].send(numbered(number % 2, number, length=1500))
        fair_rate = "weir_link_fair_rate_bytes_per_second"
        wait_for("overload", lambda: running.metrics().total(fair_rate, link="download") < 8000)
        for member in (1, 2):
            frame = numbered(10 + member, 0)
            rack.wan[member].send(frame)
            # The kernel takes any tag off.
            assert (rack.lan[member] if "vlan" in divert else rack.island.lan).recv(2048) == frame
        assert running.metrics().total("weir_link_events_total", event="packet_diverted") == 2


def test_a_full_member_holds_up_nobody_and_shares_its_port(appliance):
    """As in test_shared_port.py, the ring takes one burst in each turn while two are offered."""
    text = f"""
        dpdk = {{ hugepages = false, cores = [{max(os.sched_getaffinity(0))}] }}
        [ports]
        full.device = "net_ring0"
        free.device = "net_null98,no-rx=1"
        sink.device = "net_null99,no-rx=1"
        source0.device = "net_null0,size=1000,copy=1"
        source1.device = "net_null1,size=1000,copy=1"
        source2.device = "net_null2,size=1000,copy=1"
        [links]
        bond = {{ from = ["source0", "source1"], to = ["full", "free"] }}
        plain = {{ from = "source2", to = "full" }}
        drain = {{ from = "full", to = "sink" }}
    """
    with appliance(text) as running:
        before = running.wait_until(SENT, 10_000, link="drain")
        after = running.wait_until(SENT, before.total(SENT, link="drain") + 500_000, link="drain")

    def grown(name, **labels):
        return after.total(name, **labels) - before.total(name, **labels)

    carried = grown(SENT, link="drain")
    assert grown(SENT, link="plain") == pytest.approx(carried / 2, rel=0.05)
    # Half of the full port, and all that the other member was offered.
    assert grown(SENT, link="bond") == pytest.approx(carried / 2 + carried, rel=0.05)
    assert grown(DROPPED, link="bond", reason="member_full") == pytest.approx(carried / 2, rel=0.05)


def test_replay_and_sim_take_a_bond_as_one_link(folder):
    (folder / "weir.toml").write_text(config('rate = "1mbit"\nscheduler = "fifo"'))
    data = [numbered(0, n, length=1000) for n in range(5)]
    files = ("--input", write_pcap(folder / "in.pcap", [*data, lacp(0)]))
    files += ("--output", folder / "out.pcap")
    assert weir("replay", folder / "weir.toml", "--link", "download", *files).returncode == 0
    assert frames_out(folder) == [data[0], lacp(0), *data[1:]]

    def simulate(link):
        scenario = folder / "scenario.toml"
        flood = '[flows.flood]\nkind = "poisson"\nrate = "5mbit"'
        scenario.write_text(f'duration = "2s"\n[links.download]\n{link}\n{flood}')
        done = weir("sim", scenario, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    plain = simulate('from = "wan"\nto = "lan"\nrate = "3mbit"')
    assert simulate(f'{FROM_TO}\nmember_rate = "1mbit"') == plain


OTHER = "[links.zother]\nfrom_vlan = 5\n"


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"lan1", "lan2"]', '"lan1"]', "`to` must name as many ports as `from`, which has 3"),
        ('["lan0", "lan1", "lan2"]', '"lan0"', "`to` must name as many ports as `from`"),
        ('["lan0", "lan1", "lan2"]', "[]", "the list must name 1 to 32 ports"),
        ('["lan0", "lan1", "lan2"]', "7", "a port's name, or for a bond a list of names"),
        ('"wan1", "wan2"]', '"wan1", "wan1"]', "`from` names port wan1 again"),
        ('"lan1", "lan2"]', '"lan1", "wan0"]', "`to` names port wan0 again"),
        ('"lan1", "lan2"]', '"lan1", "lan22"]', "no port `lan22`; did you mean `lan2`?"),
        ('"lan1", "lan2"]', '"lan2", "lan1"]', "but link download pairs it with"),
        ("#", f'{OTHER}from = "wan1"\nto = "lan1"', "wan1 is a member of link download"),
        ("#", f"[links.zother]\n{FROM_TO}", "link download takes the same frames"),
        ("#", f'{OTHER}from = "wan1"\nto = "lan1"\nmember_rate = "1gbit"', "is for a bond"),
        ("#", 'member_rate = "1bit"', "`member_rate` must be at least"),
        (
            "#",
            'rate = "1gbit"\nadmission = { min_fair_rate = "1mbit", divert = { to = "lan0" } }',
            "diverts to lan0, which is only one member",
        ),
        (
            "#",
            'member_rate = "1mbit"\nadmission = { min_fair_rate = "2mbit" }',
            "with one member up",
        ),
    ],
)
def test_a_mistake_is_named(folder, old, new, message):
    (folder / "weir.toml").write_text(config("#").replace(old, new))
    assert_one_message(weir("check", folder / "weir.toml"), "line ", message)
