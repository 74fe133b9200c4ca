"""An ISP's subscribers, their tree and their traffic, and how weir is set up for them."""

import ipaddress
import random
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .. import subscribers
from ..frames import udp_frame
from .workload import GBIT, OVERHEAD_BYTES, pcap_device, write_queues

SUBSCRIBERS, ACCESS_POINTS, SITES = 16384, 256, 16
# With a VLAN tag. The shorter just holds IPv6 and UDP.
SHORT_FRAME, FULL_FRAME = 66, 1518
IPV6_SHARE = 1 / 3
UNLIMITED_BPS = 400 * GBIT
MBUFS, BUFFER_PACKETS = 400_000, 1 << 17
LOOP_DEVICE = "net_ring0"


@dataclass(frozen=True)
class Ceilings:
    """In bits a second. The defaults hold nobody back."""

    plan: int = 2 * GBIT
    access_point: int = UNLIMITED_BPS
    link: int = UNLIMITED_BPS

    @property
    def guarantee(self) -> float:
        """Small enough that all of them together take at most half of any ceiling."""
        fitting = min(self.access_point * ACCESS_POINTS, self.link) / SUBSCRIBERS / 2
        return min(self.plan / 10, fitting, 10e6)

    def write_subscribers(self, folder: Path) -> None:
        """Subscriber `n` is at access point `n % ACCESS_POINTS`, as the peer has it."""
        plan, guarantee = round(self.plan / 1e6, 4), round(self.guarantee / 1e6, 4)
        rows = (
            subscribers.row(
                f"c{n}",
                subscribers.address_of(n),
                plan,
                f"ap{n % ACCESS_POINTS}",
                subscribers.prefix_of(n),
                guarantee,
            )
            for n in range(SUBSCRIBERS)
        )
        access_point = subscribers.node(self.access_point / 1e6)
        sites = {
            f"site{site}": subscribers.node(
                UNLIMITED_BPS / 1e6,
                {f"ap{n}": access_point for n in range(site, ACCESS_POINTS, SITES)},
            )
            for site in range(SITES)
        }
        subscribers.write_tree(folder, rows, sites)


@dataclass(frozen=True)
class IspWorkload:
    """Without a bottleneck, a capture of short frames is played over and over.

    With one, each flow has a window of full frames that circle: whatever is sent is received
    again, as a TCP's acknowledgements would have it. So every packet waits, and none is dropped.
    """

    busy_subscribers: int
    flows_each: int
    window: int = 1
    bottleneck: Literal["plan", "access point", "link"] | None = None

    @property
    def circles(self) -> bool:
        return self.bottleneck is not None

    @property
    def flows(self) -> int:
        return self.busy_subscribers * self.flows_each

    def ceilings(self, pps: float) -> Ceilings:
        """Those at which the bottleneck passes so many packets a second in all."""
        bps = int(pps * 8 * (FULL_FRAME + OVERHEAD_BYTES))
        return {
            None: Ceilings(),
            "plan": Ceilings(plan=bps // self.busy_subscribers),
            "access point": Ceilings(access_point=bps // ACCESS_POINTS),
            "link": Ceilings(link=bps),
        }[self.bottleneck]

    def prepare(self, folder: Path, queues: int = 1) -> list[Path]:
        """Writes a capture for each receive queue. The access points are equally busy."""
        folder.mkdir(exist_ok=True)
        rng, length = random.Random(1), FULL_FRAME if self.circles else SHORT_FRAME
        frames = []
        for access_point in range(ACCESS_POINTS):
            attached = range(access_point, SUBSCRIBERS, ACCESS_POINTS)
            for number in rng.sample(attached, self.busy_subscribers // ACCESS_POINTS):
                frames += [new_flow(number, length, rng) for _ in range(self.flows_each)]
        frames *= self.window
        rng.shuffle(frames)
        return write_queues(folder, frames, queues)

    def devices(self, captures: list[Path]) -> list[str]:
        """Those that the frames come from, and last the one that they are sent to."""
        if not self.circles:
            return [pcap_device(captures), "net_null0"]
        return [*(f"net_pcap{n},rx_pcap={path}" for n, path in enumerate(captures)), LOOP_DEVICE]

    def config(self, dpdk: str, captures: list[Path], ceilings: Ceilings) -> str:
        """With several captures, each has a core and a shard."""
        *sources, lan = self.devices(captures)
        # A link that is not the bottleneck must not become it when cores are added.
        rate = ceilings.link if self.bottleneck == "link" else UNLIMITED_BPS * len(captures)
        text = f"""
            [dpdk]
            {dpdk}
            mbufs = {MBUFS}
            [ports.lan]
            device = "{lan}"
            {f"rx_queues = {len(captures)}" if self.circles else ""}
            [links.download]
            from = "{"lan" if self.circles else "capture0"}"
            to = "lan"
            rate = "{rate}bit"
            buffer = {BUFFER_PACKETS}
            shards = {len(captures)}
            # Both look at every packet, and neither drops one.
            admission = {{ mode = "observe", min_fair_rate = "100kbit" }}
            codel = {{ target = "2s", interval = "10s" }}
        """
        for n, device in enumerate(sources):
            text += f'[ports.capture{n}]\ndevice = "{device}"\n'
            if self.circles:
                # Core n reads capture n, and its transmit queue feeds its own receive queue.
                text += f"""
                    [links.fill{n}]
                    from = "capture{n}"
                    to = "lan"
                    scheduler = "fifo"
                    buffer = {BUFFER_PACKETS // len(sources)}
                """
        return text + subscribers.TABLE


def new_flow(subscriber: int, length: int, rng: random.Random) -> tuple[bytes, bytes]:
    """The address of the subscriber's that it goes to, and its frame."""
    if rng.random() < IPV6_SHARE:
        servers, home = "2001:db8:ffff::", subscribers.prefix_of(subscriber).replace("/56", "1")
    else:
        servers, home = "198.18.0.0", subscribers.address_of(subscriber)
    server = int(ipaddress.ip_address(servers)) + rng.getrandbits(16)
    ports = (rng.randrange(10000, 65536), rng.randrange(10000, 65536))
    return home.encode(), udp_frame(server, home, ports, length, vlans=[200])
