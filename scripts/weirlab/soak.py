"""A long run at full speed, with flow churn, reloads and scrapes. Any fault raises `Failure`."""

import random
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .appliance import Appliance, Metrics
from .faults import balance
from .frames import udp_frame, write_pcap
from .subscribers import TABLE, address_of, write_many

LINKS = {"download": "wan", "upload": "lan"}
SUBSCRIBERS = 2000
# A brief flow has timed out before its capture comes round again, and so is new each time.
LASTING_FLOWS, BRIEF_FLOWS = range(200), range(200, 60_200)
CAPTURES = ["brief.pcap"] + 7 * ["lasting.pcap"]
SCRAPE_SECONDS, SCRAPES_PER_RELOAD, RELOADS_PER_BAD_ONE = 0.25, 4, 5
# A leak of one byte in every 100 packets, or of 20 kB in each reload, would exceed this.
FLAT_BYTES = 4 << 20


class Failure(Exception):
    pass


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise Failure(fault)


def traffic(flows: range) -> Iterator[bytes]:
    """One frame of each flow."""
    draw = random.Random(1)
    for flow in flows:
        length, ports = draw.choice([60, 60, 60, 200, 590]), (1024 + flow, 443)
        yield udp_frame(destination=address_of(flow % SUBSCRIBERS), ports=ports, length=length)


def config(round: int) -> str:
    """Rates go above and below what one core can offer, so that queues fill and empty."""
    link = f"""
        rate = "{[500, 2000, 20_000][round % 3]}mbit"
        buffer = 8192
        admission = {{ min_fair_rate = "500kbit", flow_timeout = "10ms", max_flows = 100_000 }}
    """
    queues = "".join(f"rx_pcap={name}," for name in CAPTURES)
    port = f'{queues}infinite_rx=1", rx_queues = {len(CAPTURES)}, rx_descriptors = 64'
    return f"""
        dpdk = {{ hugepages = false, mbufs = {2 * len(BRIEF_FLOWS) + 40_000} }}
        ports.wan = {{ device = "net_pcap0,{port} }}
        ports.lan = {{ device = "net_pcap1,{port} }}
        [links.download]
        from = "wan"
        to = "lan"
        {link}
        [links.upload]
        from = "lan"
        to = "wan"
        scheduler = "{["pfq", "fifo"][round % 4 == 3]}"
        {link}
        {TABLE}
    """


def check_scrape(earlier: Metrics, now: Metrics) -> None:
    before = {(name, str(labels)): value for name, labels, value in earlier.samples}
    for name, labels, value in now.samples:
        stepped_back = name.endswith("_total") and value < before.get((name, str(labels)), 0)
        require(not stepped_back, f"{name} {labels} stepped back")
    for link, port in LINKS.items():
        # A scrape reads the ports before the links.
        at_port = now.total("weir_port_received_packets_total", port=port)
        counts = balance(now, link)
        is_between = balance(earlier, link)["received"] - 32 <= at_port <= counts["received"]
        require(is_between, f"port {port} received {at_port}, but link {link} has {counts}")
        require(counts["queued"] <= now.total("weir_pool_mbufs"), f"link {link} has {counts}")


@dataclass
class Outcome:
    seconds: float = 0
    packets: int = 0
    new_flows: int = 0
    reloads: int = 0
    memory: list[int] = field(default_factory=list)
    links: dict[str, dict[str, int]] = field(default_factory=dict)

    def memory_early_and_late(self) -> tuple[int, int]:
        """The peak of each half of the run. In between, memory rises and falls with each reload."""
        half = len(self.memory) // 2
        return max(self.memory[:half]), max(self.memory[half:])


def reload(weir: Appliance, folder: Path, round: int) -> None:
    is_bad = round % RELOADS_PER_BAD_ONE == 0
    write_many(folder, SUBSCRIBERS - round % 2 * 100, -1 if is_bad else 5 + round % 50, sites=20)
    weir.configure(config(round))
    done = weir.command("reload")
    require(done.returncode == is_bad, f"reload {round}: status {done.returncode}: {done.stderr}")
    weir.get("/metrics/subscribers")
    weir.ask("status")


def soak(
    binary: Path, folder: Path, seconds: float, packets: int, show: Callable[[Outcome], None]
) -> Outcome:
    """Goes on until it has had both the time and the packets."""
    write_pcap(folder / "brief.pcap", traffic(BRIEF_FLOWS))
    write_pcap(folder / "lasting.pcap", traffic(LASTING_FLOWS))
    write_many(folder, SUBSCRIBERS, 20, sites=20)
    outcome = Outcome()
    with Appliance(binary, folder, config(0)) as weir:
        first = latest = at_reload = weir.metrics()
        while outcome.seconds < seconds or outcome.packets < packets:
            for _ in range(SCRAPES_PER_RELOAD):
                time.sleep(SCRAPE_SECONDS)
                earlier, latest = latest, weir.metrics()
                check_scrape(earlier, latest)
                outcome.memory.append(weir.memory_bytes())
            for link in LINKS:
                sent = latest.rate_since(at_reload, "weir_link_sent_packets_total", link=link)
                require(sent > 0, f"link {link} has stalled")
            at_reload = latest
            outcome.seconds = latest.time - first.time
            outcome.packets = int(latest.total("weir_link_received_packets_total"))
            outcome.new_flows = int(latest.total("weir_link_events_total", event="flow_protected"))
            outcome.reloads += 1
            reload(weir, folder, outcome.reloads)
            show(outcome)
    # Leaving the block has checked that the pool is full, so nothing can be queued uncounted.
    for link in LINKS:
        counts = outcome.links[link] = weir.final_counts(link)
        require(counts["received"] == counts["sent"] + counts["dropped"], f"{link}: {counts}")
    require(outcome.new_flows > 4 * len(BRIEF_FLOWS), "the flows did not churn")
    early, late = outcome.memory_early_and_late()
    require(late - early < FLAT_BYTES, f"memory grew from {early:.0f} to {late:.0f} bytes")
    return outcome
