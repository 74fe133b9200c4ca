"""One overloaded link on two real cores, beside the same on one: its rate and its shares."""

import time
from collections import Counter
from collections.abc import Callable, Iterator

from .. import subscribers
from ..frames import read_pcap, udp_frame, write_pcap
from .rig import Rig, fresh_appliance, spread
from .workload import OVERHEAD_BYTES, pcap_device

LINK_BPS = 200_000_000
HOSTS = 7
WARM_UP_NS = 500_000_000


def rates(rig: Rig, shards: int, has_subscribers: bool) -> dict[bytes, float]:
    """Each host's bits a second. Host n offers n + 1 parts of the load, in frames of its own size,
    in PPPoE and on one receive queue. As a subscriber it has n + 1 flows."""
    frames = [
        udp_frame(
            destination=subscribers.address_of(host),
            ports=(1000, 2000 + part * has_subscribers),
            length=300 + 200 * host,
            pppoe=True,
        )
        for host in range(HOSTS)
        for part in range(host + 1)
    ]
    capture = write_pcap(rig.folder / "skewed.pcap", frames)
    outputs = [rig.folder / f"out{shard}.pcap" for shard in range(shards)]
    rows = (
        subscribers.row(f"c{n}", subscribers.address_of(n), 10 if n == 0 else 500, "s" * (n > 3))
        for n in range(HOSTS)
    )
    subscribers.write_files(rig.folder, rows, {"s": 150})
    config = f"""
        dpdk.cores = {rig.cpus[-shards:]}
        ports.wan = {{ device = "{pcap_device([capture])}", rx_queues = 1 }}
        ports.lan.device = "net_pcap1,{",".join(f"tx_pcap={path}" for path in outputs)}"
        links.download = {{ from = "wan", to = "lan", rate = "{LINK_BPS}bit", shards = {shards} }}
        {subscribers.TABLE * has_subscribers}
    """
    with fresh_appliance(rig.weir, rig.folder, config):
        time.sleep(2 * rig.seconds + 1)
    sent = [record for path in outputs for record in read_pcap(path)]
    start, span = min(sent)[0] + WARM_UP_NS, 2 * rig.seconds
    bits: Counter[bytes] = Counter()
    for stamp, frame in sent:
        if start <= stamp < start + span * 1e9:
            bits[frame[38:42]] += 8 * (len(frame) + OVERHEAD_BYTES)
    return {host: count / span for host, count in bits.items()}


def sharing(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["two cores share", "total / rate", "the share furthest from one core's, %"]
    for name in filter(chosen, ["flows", "subscribers"]):
        rounds = [
            [rates(rig, shards, name == "subscribers") for shards in (1, 2)]
            for _ in range(rig.rounds)
        ]
        errors = (max(abs(two.get(h, 0) / one[h] - 1) for h in one) for one, two in rounds)
        totals = (sum(two.values()) / LINK_BPS for _, two in rounds)
        yield [name, spread(totals, 3), spread((100 * error for error in errors), 1)]
