"""Encapsulations as scapy builds them: the subscriber is found, and a mark keeps every checksum."""

import json

import pytest
from scapy.contrib.gtp import GTP_U_Header, GTPPDUSessionContainer
from scapy.contrib.mpls import MPLS, EoMCW
from scapy.layers.inet import GRE, IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import LLC, SNAP, Dot1AD, Dot1AH, Dot1Q, Dot3, Ether
from scapy.layers.l2tp import L2TP
from scapy.layers.ppp import HDLC, PPP, PPPoE
from scapy.layers.vxlan import VXLAN

from captures import frames_out
from conftest import weir
from weirlab.frames import write_pcap
from weirlab.subscribers import TABLE, row, write_files

CONFIG = """
    ports = { wan.device = "net_null0", lan.device = "net_null1" }
    [links.download]
    from = "wan"
    to = "lan"
    rate = "1gbit"
    tunnel_endpoints = ["192.0.2.0/30", "2001:db8:f::/64"]
    classes = [{ name = "voice", match = { dst_port = 5004 }, green = { dscp = "ef" } }]
"""
EF = 46 << 2
MACS = {"dst": "02:00:00:00:00:02", "src": "02:00:00:00:00:01"}
ETHER = Ether(**MACS)
OWN4 = ETHER / IP(src="192.0.2.1", dst="192.0.2.2")
OWN6 = ETHER / IPv6(src="2001:db8:f::1", dst="2001:db8:f::2")
L2TP_SESSION = L2TP(hdr="length", version=2, tunnel_id=7, session_id=9)

OUTER_HEADERS = {
    "QinQ": ETHER / Dot1AD(vlan=10) / Dot1Q(vlan=20),
    "PBB": ETHER / Dot1AD(vlan=10) / Dot1AH(isid=77) / ETHER,
    "SNAP": Dot3(**MACS) / LLC() / SNAP(),
    "PPPoE": ETHER / PPPoE(sessionid=5) / PPP(),
    "pseudowire": ETHER / MPLS(label=20, s=1) / EoMCW() / ETHER,
    "sequenced pseudowire": ETHER / MPLS(label=20, s=1) / EoMCW(seq=9) / ETHER,
    **{
        f"no control word, MAC {first}": ETHER
        / MPLS(label=20, s=1)
        / Ether(dst=f"{first}:00:00:00:00:02", src=MACS["src"])
        for first in ("00", "44", "60", "ac")
    },
    "IP in IPv4": OWN4,
    "IP in IPv6": OWN6,
    "GRE": OWN4 / GRE(),
    "GRE with every field": OWN6 / GRE(chksum_present=1, key_present=1, seqnum_present=1, key=3),
    "GRE with Ethernet": OWN4 / GRE(chksum_present=1) / ETHER,
    "VXLAN": OWN6 / UDP(sport=50000, dport=4789) / VXLAN(flags="Instance", vni=5) / ETHER,
    "L2TP": OWN4 / UDP(sport=1701, dport=1701) / L2TP_SESSION / HDLC() / PPP(),
    "GTP-U": OWN4 / UDP(sport=2152, dport=2152) / GTP_U_Header(gtp_type=255, teid=8),
    "GTP-U for 5G": OWN4
    / UDP(sport=2152, dport=2152)
    / GTP_U_Header(gtp_type=255, teid=8, E=1, next_ex=0x85)
    / GTPPDUSessionContainer(QFI=9),
}


def packets(traffic_class):
    """In each family, to the subscriber and then to a stranger."""
    headers = [
        *(IP(src="203.0.113.1", dst=to, tos=traffic_class) for to in ("10.0.0.1", "10.0.0.2")),
        *(IPv6(src="2001:db8::9", dst=f"2001:db8:{net}::1", tc=traffic_class) for net in (1, 2)),
    ]
    return [header / UDP(sport=4000, dport=5004) / bytes(range(100)) for header in headers]


@pytest.mark.parametrize("name", OUTER_HEADERS)
def test_the_packet_inside_is_charged_and_marked(folder, name):
    write_files(folder, [row("ann", "10.0.0.1", 10, ipv6="2001:db8:1::/48")], {})
    (folder / "weir.toml").write_text(CONFIG + TABLE + 'unknown = "drop"')

    def replay(*inner):
        write_pcap(folder / "in.pcap", [bytes(OUTER_HEADERS[name] / packet) for packet in inner])
        files = ("--input", folder / "in.pcap", "--output", folder / "out.pcap")
        done = weir("replay", folder / "weir.toml", "--link", "download", "--json", *files)
        return frames_out(folder), json.loads(done.stdout)["drops"]["subscriber_unknown"]

    own4, other4, own6, other6 = packets(0)
    marked = [bytes(OUTER_HEADERS[name] / packet) for packet in packets(EF)[::2]]
    assert replay(own4, own6) == (marked, 0)
    assert replay(other4, other6) == ([], 2)
