"""What an operator sees of VLANs, of multicast, and of frames that weir cannot parse."""

from captures import pcap_ports, settled
from weirlab.frames import udp_frame
from weirlab.subscribers import TABLE

LINK = '[links.download]\nfrom = "wan"\nto = "lan"\nrate = "1gbit"\n'
ROWS = """Circuit ID,IPv4,VLAN,Download Max,Upload Max
ann,10.0.0.2,100,5,5
ben,10.0.0.2,100:20,5,5
cem,,200,5,5
dee,10.0.0.3,100,5,5
"""


def tagged(frame, *vlans):
    return frame[:12] + b"".join(b"\x81\x00" + vlan.to_bytes(2) for vlan in vlans) + frame[12:]


def test_each_frame_is_counted_where_it_belongs(appliance, folder):
    def to(address, *vlans):
        return tagged(udp_frame(destination=address, length=100), *vlans)

    # IEEE's second EtherType for local experiments.
    unknown_type = udp_frame()[:12] + b"\x88\xb6" + bytes(86)
    frames = [to("10.0.0.2", 100), *[to("10.0.0.2", 100, 20)] * 2, *[to("10.9.9.9", 200)] * 3]
    frames += [*[to("239.1.1.1", 100)] * 4, *[tagged(unknown_type, 100)] * 5]
    frames += [*[to("10.0.0.2", 999)] * 6, to("10.0.0.3", 101)]
    (folder / "ShapedDevices.csv").write_text(ROWS)
    (folder / "network.json").write_text("{}")
    keys = 'by_vlan = true\nunknown = "drop"\nonly_vlans = ["100-299"]'
    with appliance(pcap_ports(folder, frames) + LINK + TABLE + keys) as weir:
        metrics = settled(weir, len(frames))
        shown = {name: weir.ask("subscriber", name) for name in ("ann", "ben", "cem")}
        assert [it["download"]["sent_packets"] for it in shown.values()] == [1, 2, 3]
        assert shown["ben"]["vlans"] == ["100:20"]
        assert "several subscribers have" in weir.command("subscriber", "10.0.0.2").stderr
        assert weir.ask("subscriber", "10.0.0.3")["id"] == "dee"

        [link] = weir.ask("status")["links"]
        assert link["unparsed"] == {"ethertype_0x88b6": {"packets": 5, "bytes": 5 * 104}}
        sent = {kind: it["sent_packets"] for kind, it in link["unplanned"].items()}
        assert sent == {"multicast": 4, "not_ip": 5, "passed": 6, "infrastructure": 0}
        assert link["drops"]["subscriber_unknown"] == 1
        assert metrics.total("weir_link_unparsed_bytes_total", type="ethertype_0x88b6") == 520
        assert metrics.total("weir_link_unplanned_sent_packets_total", kind="multicast") == 4
        said = [line.split() for line in weir.command("status").stdout.splitlines()]
        assert ["download", "ethertype_0x88b6", "5", "520", "B"] in said
        assert ["download", "multicast", "416", "B", "0"] in said
