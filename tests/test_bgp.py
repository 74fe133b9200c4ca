"""Classes and labels from routes that BIRD 2 announces."""

import socket
import struct
import subprocess
import time
from contextlib import contextmanager

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from captures import pcap_ports
from conftest import need_tools, weir
from signalling.island import Island
from test_errors import assert_one_message
from test_mpls import LINK, frame, ip
from weirlab import speaker
from weirlab.appliance import wait_for
from weirlab.frames import udp_frame
from weirlab.wire import run

WEIR_ADDRESS, ROUTER = "192.0.2.1", "192.0.2.2"
EF, AF21, AF11 = 46, 18, 10
CLASSES = """
    mpls.from_bgp = true
    classes = [
        { name = "gold", match = { bgp = true }, green = { dscp = "ef" } },
        { name = "silver", match = { bgp = true }, green = { dscp = "af21" } },
        { name = "partner", match = { bgp = true, dst_port = 443 }, green = { dscp = "af11" } },
    ]
"""
BGP = f"""
    [bgp]
    listen = "{WEIR_ADDRESS}:179"
    asn = 64500
    router_id = "{WEIR_ADDRESS}"
    batch_delay = "50ms"
    stale_time = "2s"
    neighbours = [{{ address = "{ROUTER}", asn = 64500, password = "for the test" }}]
    rules = [
        {{ community = "60:1", class = "gold" }},
        {{ community = "60:2", class = "silver" }},
        {{ large_community = "64500:1:2", class = "silver" }},
        {{ as_path = "_64511$", class = "partner", by = "source" }},
    ]
"""
BIRD = f"""
    router id {ROUTER};
    ipv4 table labelled;
    protocol device {{}}
    protocol static {{ ipv4; ROUTES }}
    protocol static {{
        ipv6;
        route 2001:db8:1::/48 blackhole {{ bgp_large_community.add((64500, 1, 2)); }};
    }}
    protocol static {{ ipv4 {{ table labelled; }}; route 198.19.9.0/24 via 192.0.2.9 mpls 16/17; }}
    protocol bgp weir {{
        local {ROUTER} port 1179 as 64500;
        neighbor {WEIR_ADDRESS} as 64500;
        password "for the test";
        connect delay time 1;
        ipv4 {{ export all; next hop address {ROUTER}; }};
        ipv6 {{ export all; next hop address 2001:db8::2; }};
        ipv4 mpls {{ table labelled; export all; }};
    }}
"""
OTHERS = """
    route 198.19.1.0/24 blackhole;
    route 203.0.113.0/24 blackhole { bgp_path.prepend(64511); bgp_path.prepend(64510); };
"""


@pytest.fixture
def island(namespaces):
    with Island() as island:
        island.cable("peering")
        for address in (WEIR_ADDRESS, ROUTER):
            run("ip", "address", "add", f"{address}/24", "dev", "peering")
        yield island


@contextmanager
def bird(folder):
    """Gives the process, and a way to set the community of 198.19.0.0/16 or to withdraw it."""
    need_tools("bird", "birdc")
    config, control = folder / "bird.conf", str(folder / "bird.ctl")

    def write(community):
        route = f"route 198.19.0.0/16 blackhole {{ bgp_community.add(({community})); }};"
        config.write_text(BIRD.replace("ROUTES", OTHERS + (route if community else "")))

    def announce(community):
        write(community)
        run("birdc", "-s", control, "configure")

    write("60, 1")
    with subprocess.Popen(["bird", "-f", "-c", config, "-s", control]) as process:
        try:
            yield process, announce
        finally:
            process.kill()


def dscp(island, **fields):
    packet = Ether(island.cross(udp_frame(**fields)))
    return (packet[IP].tos if IP in packet else packet[IPv6].tc) >> 2


def wait_for_dscp(island, wanted, **fields):
    wait_for(f"DSCP {wanted}", lambda: dscp(island, **fields) == wanted)


def test_birds_routes_mark_and_label_packets(island, folder):
    with island.weir(folder, CLASSES + BGP) as running, bird(folder) as (router, announce):
        wait_for_dscp(island, EF)
        wait_for_dscp(island, AF21, source="2001:db8::9", destination="2001:db8:1::1")
        partner = {"source": "203.0.113.7", "destination": "192.0.2.77"}
        wait_for_dscp(island, AF11, **partner, ports=(1, 443))
        assert dscp(island, **partner) == 0
        assert dscp(island, destination="198.19.1.1") == 0, "a longer route hides a shorter one"
        packet = ip("198.19.9.1")
        labelled = frame(packet, (16, 0, 64), (17, 0, 64))
        wait_for("labels", lambda: island.cross(frame(packet)) == labelled)

        announce("60, 2")
        wait_for_dscp(island, AF21)
        # The classes get other numbers, and the session goes on.
        first = 'classes = [{ name = "ssh", match = { dst_port = 22 } },'
        running.configure(island.config(CLASSES.replace("classes = [", first) + BGP))
        running.ask("reload")
        assert dscp(island) == AF21
        announce(None)
        wait_for_dscp(island, 0)
        announce("60, 1")
        wait_for_dscp(island, EF)
        metrics = running.metrics()
        assert metrics.total("weir_bgp_sessions_total", neighbour=ROUTER) == 1
        assert metrics.total("weir_bgp_prefixes") == 5
        assert [ROUTER, "up", "-", "5", "0"] in map(
            str.split, running.command("status").stdout.splitlines()
        )

        lost = time.monotonic()
        router.kill()
        wait_for_dscp(island, 0)
        assert time.monotonic() - lost >= 2, "the routes stay for `stale_time`"
        assert running.ask("status")["bgp"]["prefixes_in_force"] == 0


def connect(source):
    return socket.create_connection((WEIR_ADDRESS, 179), timeout=1, source_address=(source, 0))


def test_bgp_comes_and_goes_by_reload_and_takes_only_what_is_sound(island, folder):
    plain = BGP.replace(', password = "for the test"', "")
    with island.weir(folder, "") as running:
        running.configure(island.config(CLASSES + plain.replace(":179", ":1791", 1)))
        with socket.create_server((WEIR_ADDRESS, 1791)):
            assert "cannot listen" in running.command("reload").stderr
        assert running.ask("status")["links"][0]["classes"] == {}

        running.configure(island.config(CLASSES + BGP))
        running.ask("reload")
        with pytest.raises(TimeoutError):
            connect(ROUTER)
        connect(WEIR_ADDRESS).close()
        running.wait_until("weir_bgp_refused_connections_total", 1)

        running.configure(island.config(CLASSES + plain))
        running.ask("reload")
        with connect(ROUTER) as session:
            gold = speaker.attributes([64510], (60, 1))
            session.sendall(speaker.greeting(64500, ROUTER))
            session.sendall(speaker.update(gold, [(0xC6130000, 16), (0xCB007100, 24)]))
            wait_for_dscp(island, EF)
            # RFC 7606: communities of three bytes withdraw that update's routes, and no others.
            broken = gold[:-7] + struct.pack(">BBB3x", 0xC0, 8, 3)
            session.sendall(speaker.update(broken, [(0xCB007100, 24)]))
            wait_for_dscp(island, 0, destination="203.0.113.1")
            assert dscp(island) == EF
            assert running.metrics().total("weir_bgp_malformed_updates_total") == 1

            running.configure(island.config(""))
            running.ask("reload")
            assert dscp(island) == 0 and running.ask("status")["bgp"] is None
            session.settimeout(20)
            said = b"".join(iter(lambda: session.recv(4096), b""))
        kinds = [message[2] for message in said.split(speaker.MARKER)[1:]]
        assert set(kinds) == {speaker.OPEN, speaker.KEEPALIVE, speaker.NOTIFICATION}


IP_MINTTL, IPV6_MINHOPCOUNT = 21, 73


@pytest.mark.parametrize(
    "listen, address", [("127.0.0.1", "127.0.0.1"), ("[::]", "127.0.0.1"), ("[::]", "::1")]
)
def test_ttl_security_works_both_ways(island, folder, listen, address):
    """The router ignores whatever has a TTL below 255, as RFC 5082 has it."""
    bgp = f"""
        [bgp]
        listen = "{listen}:179"
        asn = 64500
        router_id = "{WEIR_ADDRESS}"
        neighbours = [{{ address = "{address}", asn = 64500 }}]
    """
    family, level, sending, least = (
        (socket.AF_INET6, socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, IPV6_MINHOPCOUNT)
        if ":" in address
        else (socket.AF_INET, socket.IPPROTO_IP, socket.IP_TTL, IP_MINTTL)
    )

    @contextmanager
    def dial(ttl, seconds=20):
        with socket.socket(family) as router:
            router.setsockopt(level, sending, ttl)
            router.setsockopt(level, least, 255)
            router.settimeout(seconds)
            router.connect((address, 179))
            yield router

    with island.weir(folder, bgp) as running:
        with dial(64) as router:
            router.sendall(speaker.greeting(64500, ROUTER))
            running.wait_until("weir_bgp_sessions_total", 1)
            assert router.recv(16) == speaker.MARKER
        running.configure(island.config(bgp + "min_ttl = 254"))
        running.ask("reload")
        with pytest.raises(TimeoutError), dial(253, seconds=0.2):
            pass
        with dial(254) as router:
            assert router.getpeername()[1] == 179


@pytest.mark.parametrize(
    "text, message",
    [
        (BGP, 'no link has a class "gold"'),
        (CLASSES, 'class "gold" matches `bgp`'),
        ("mpls.from_bgp = true", "`from_bgp` needs a [bgp] table"),
        (CLASSES + BGP.replace("asn = 64500\n", "asn = 0\n"), "bgp.asn: 0 is reserved"),
    ],
    ids=["no class", "no rule", "no table", "no number"],
)
def test_a_mistake_is_named(folder, text, message):
    (folder / "weir.toml").write_text(pcap_ports(folder, []) + LINK + text)
    assert_one_message(weir("check", folder / "weir.toml"), "line ", message)
