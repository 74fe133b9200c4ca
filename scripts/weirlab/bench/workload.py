"""What a benchmark offers a link, and how weir is set up for it."""

import hashlib
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .. import subscribers
from ..frames import udp_frame, write_pcap

# Without checksums: 64 bytes, and the simple IMIX of 64, 594 and 1518 bytes at 7:4:1.
SHORTEST = (60,)
IMIX = (60,) * 7 + (590,) * 4 + (1514,)
OVERHEAD_BYTES = 24
GBIT = 10**9
IPV4_DESTINATION, IPV4_ADDRESSES_AND_PORTS = slice(30, 34), slice(26, 38)


@dataclass(frozen=True)
class Workload:
    flows: int = 4096
    lengths: tuple[int, ...] = SHORTEST
    # IPv6 in QinQ and PPPoE, in place of plain IPv4.
    encapsulated: bool = False
    link_bps: int = 200 * GBIT
    # What gets through if the core keeps up, where that is less than is offered.
    bottleneck_bps: int | None = None
    buffer_packets: int = 8192
    subscribers: int = 0
    plan_bps: int = 0
    # Further subscribers, who get no traffic.
    idle_subscribers: int = 0
    # Further subscribers, who get a sixteenth of the traffic and have next to no plan.
    waiting_subscribers: int = 0
    scheduler: str = "pfq"
    # Admission, a meter and an AQM, as well as the scheduler.
    whole_path: bool = True
    # With this, admission defers, and has no grace.
    min_fair_bps: int | None = None
    is_all_protected: bool = True

    @property
    def frame_count(self) -> int:
        return max(self.flows, 8192)

    @property
    def mbufs(self) -> int:
        """The looped capture is held in the pool. rte_sched's 4,096 queues of 64 may all fill."""
        return self.frame_count + max(self.buffer_packets, 4096 * 64) + 100_000

    def frames(self, seed: int) -> Iterator[bytes]:
        rng, first = random.Random(seed), int.from_bytes(bytes([100, 64, 0, 0]))
        flows = []
        for flow in range(self.flows):
            source, host = 0xC6120000 + rng.getrandbits(16), rng.getrandbits(16)
            if self.waiting_subscribers and flow % 16 == 0:
                host = self.subscribers + flow // 16 % self.waiting_subscribers
            elif self.subscribers:
                host = flow % self.subscribers
            ports = (rng.randrange(10000, 65536), rng.randrange(10000, 65536))
            flows.append((source, first + host, ports))
        flows *= self.frame_count // self.flows
        rng.shuffle(flows)
        for index, (source, destination, ports) in enumerate(flows):
            length = self.lengths[index % len(self.lengths)]
            if self.encapsulated:
                ends = [0x20010DB8 << 96 | address << 64 | 1 for address in (source, destination)]
                yield udp_frame(ends[0], ends[1], ports, length, vlans=(7, 8), pppoe=True)
            else:
                yield udp_frame(source, destination, ports, length)

    def prepare(self, folder: Path, queues: int = 1) -> list[Path]:
        """Writes the subscriber files, and a capture for each receive queue."""
        folder.mkdir(exist_ok=True)
        plans = [self.plan_bps] * self.subscribers + [1000] * self.waiting_subscribers
        plans += [self.plan_bps] * self.idle_subscribers
        rows = (
            subscribers.row(f"c{n}", subscribers.address_of(n), plan / 1e6)
            for n, plan in enumerate(plans)
        )
        subscribers.write_files(folder, rows, {})
        frames = list(self.frames(seed=1))
        # weir asks a NIC to hash the subscriber's address, or without subscribers the whole flow.
        hashed = IPV4_DESTINATION if self.subscribers else IPV4_ADDRESSES_AND_PORTS
        return write_queues(folder, ((frame[hashed], frame) for frame in frames), queues)

    def score(self, received: float, sent: float) -> float:
        """Packets a second. In overload they are those taken in, less any shortfall in output."""
        if self.bottleneck_bps is None:
            return sent
        bits = 8 * (sum(self.lengths) / len(self.lengths) + OVERHEAD_BYTES)
        return received * min(1.0, sent * bits / (0.95 * self.bottleneck_bps))

    def config(self, dpdk: str, captures: list[Path]) -> str:
        """With several captures, each has a core and a shard."""
        rate = self.link_bps
        text = f"""
            [dpdk]
            {dpdk}
            mbufs = {self.mbufs}
            [ports]
            wan.device = "{pcap_device(captures)}"
            lan.device = "net_null0"
            [links.download]
            from = "wan"
            to = "lan"
            rate = "{rate}bit"
            buffer = {self.buffer_packets}
            scheduler = "{self.scheduler}"
            shards = {len(captures)}
        """
        # Under "observe", every flow is looked up and listed, and none is dropped cheaply.
        admission = 'mode = "observe", min_fair_rate = "100kbit"'
        if self.min_fair_bps:
            admission = f'mode = "defer", min_fair_rate = "{self.min_fair_bps}bit", grace = "0s"'
        if self.whole_path:
            text += f"""
                admission = {{ {admission} }}
                [[links.download.classes]]
                name = "all"
                meter.kind = "trtcm"
                meter.cir = "{rate // 4}bit"
                meter.pir = "{rate // 2}bit"
                meter.cbs = "1MB"
                meter.pbs = "1MB"
            """
        if self.subscribers:
            text += subscribers.TABLE
        elif self.whole_path:
            text += """
                [links.download.wred]
                green = { min = "20ms", max = "40ms", probability = 0.1 }
                yellow = { min = "15ms", max = "40ms", probability = 0.1 }
                red = { min = "10ms", max = "40ms", probability = 0.1 }
            """
        return text


def write_queues(folder: Path, frames: Iterable[tuple[bytes, bytes]], queues: int) -> list[Path]:
    """A capture for each receive queue. Each frame comes after the bytes that RSS would hash."""
    parts: list[list[bytes]] = [[] for _ in range(queues)]
    for key, frame in frames:
        parts[hashlib.blake2s(key).digest()[0] % queues].append(frame)
    return [write_pcap(folder / f"queue{q}.pcap", part) for q, part in enumerate(parts)]


def pcap_device(captures: list[Path]) -> str:
    return f"net_pcap0,{','.join(f'rx_pcap={path}' for path in captures)},infinite_rx=1"
