"""Three weirs in a row, as edge, core and egress."""

import random
import time

import pytest

from captures import by_flow, frames_out, numbered, paced, pcap_ports, settled
from conftest import WEIR
from real_clock import on_real_clock
from weirlab.appliance import Appliance
from weirlab.faults import balance

FLOWS, PACKETS = 8, 22_500


def box(wan, lan, link):
    return f"""
        dpdk = {{ hugepages = false, idle = "sleep" }}
        ports = {{ wan.device = "{wan}", lan.device = "{lan}" }}
        links.download = {{ from = "wan", to = "lan", {link} }}
    """


@pytest.mark.parametrize("kind", ["mcsfq", "rfq"])
@on_real_clock
def test_they_keep_to_the_cores_rate_and_deliver_the_original_bytes(folder, kind):
    def memif(number, role):
        return f"net_memif{number},role={role},socket={folder}/{number}.sock"

    def scheduler(role):
        peak = ', peak_rate = "10mbit"' if kind == "rfq" else ""
        return f'scheduler = {{ kind = "{kind}", role = "{role}"{peak} }}'

    # For 2 s, flow n offers n + 1 times its share of the core's 10 Mbit/s. Every other is IPv6.
    v6 = {"source": "2001:db8::1", "destination": "2001:db8::2"}
    flows = random.Random(1).choices(range(FLOWS), range(1, FLOWS + 1), k=PACKETS)
    frames = [numbered(f, n, length=476, **(v6 if f % 2 else {})) for n, f in enumerate(flows)]
    (folder / "edge").mkdir(exist_ok=True)
    edge = pcap_ports(folder / "edge", frames) + paced("45mbit", PACKETS)
    edge = edge.replace("net_pcap1,tx_pcap=out.pcap", memif(0, "client"))
    edge += f'[links.download]\nfrom = "paced"\nto = "lan"\n{scheduler("edge")}'
    core = box(memif(0, "server"), memif(1, "client"), f'rate = "10mbit", {scheduler("core")}')
    egress = box(memif(1, "server"), "net_pcap0,tx_pcap=../out.pcap", scheduler("egress"))

    began = time.monotonic()
    with (
        Appliance(WEIR, folder / "egress", egress) as last,
        Appliance(WEIR, folder / "core", core) as middle,
        Appliance(WEIR, folder / "edge", edge) as first,
    ):
        labelled = settled(first, PACKETS)
        sent = labelled.total("weir_link_sent_packets_total", link="download")
        at_core = settled(middle, sent)
        settled(last, at_core.total("weir_link_sent_packets_total"))
        seconds = time.monotonic() - began
    assert at_core.total("weir_link_received_bytes_total") == sent * (476 + 4)
    assert at_core.total("weir_link_events_total", event="label_missing") == 0

    delivered = frames_out(folder)
    survivors = set(delivered)
    assert delivered == [frame for frame in frames if frame in survivors]
    counts = balance(at_core, "download")
    assert len(delivered) == counts["sent"] == sent - counts["dropped"]
    assert len(by_flow(delivered)) == FLOWS
    assert len(delivered) * (476 + 4 + 24) * 8 <= 10e6 * seconds
