"""Writes subscriber files in LibreQoS's formats."""

import ipaddress
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

HEADER = (
    "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,"
    "Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment"
)
TABLE = """
[subscribers]
file = "ShapedDevices.csv"
network = "network.json"
download_link = "download"
"""


def address_of(number: int) -> str:
    return str(ipaddress.IPv4Address("100.64.0.0") + number)


def prefix_of(number: int) -> str:
    return f"2001:db8:{number >> 8:x}:{number & 255:x}00::/56"


def row(
    name: str,
    addresses: str,
    plan_mbps: float,
    site: str = "",
    ipv6: str = "",
    guarantee_mbps: float = 0,
) -> str:
    rates = f"{guarantee_mbps},{guarantee_mbps},{plan_mbps},{plan_mbps}"
    return f'{name},{name},{name},,{site},,"{addresses}",{ipv6},{rates},'


def set_plan(name: str, mbps: int, **more: object) -> dict[str, object]:
    """An edit for the control socket, with the same plan in both directions."""
    rates = {"max_bps": mbps * 10**6}
    return {"set_subscriber": {"id": name, "to": {"download": rates, "upload": rates, **more}}}


def node(mbps: float, children: Mapping[str, object] | None = None) -> dict[str, object]:
    """A site, as network.json has it."""
    below = {"children": children} if children else {}
    return {"downloadBandwidthMbps": mbps, "uploadBandwidthMbps": mbps, **below}


def write_tree(folder: Path, rows: Iterable[str], nodes: Mapping[str, object]) -> None:
    (folder / "ShapedDevices.csv").write_text("\n".join([HEADER, *rows, ""]))
    (folder / "network.json").write_text(json.dumps(nodes))


def write_files(folder: Path, rows: Iterable[str], sites_mbps: dict[str, float]) -> None:
    write_tree(folder, rows, {name: node(mbps) for name, mbps in sites_mbps.items()})


def write_many(folder: Path, count: int, plan_mbps: float, sites: int = 0) -> None:
    """Subscriber `n` has `address_of(n)` and `prefix_of(n)`. The sites never fill."""
    rows = (
        row(f"c{n}", address_of(n), plan_mbps, f"s{n % sites}" if sites else "", prefix_of(n))
        for n in range(count)
    )
    write_files(folder, rows, {f"s{n}": 400_000 for n in range(sites)})
