"""Packets a second that can be shaped for an ISP's subscribers: weir beside rte_sched.

Where there is a bottleneck, the figure is found by a search. It is the highest setting of the
ceilings at which a program still sends 95% of what they allow.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from ..appliance import Appliance, Metrics, wait_for
from .isp_workload import ACCESS_POINTS, MBUFS, SUBSCRIBERS, Ceilings, IspWorkload
from .rig import (
    Rig,
    alternate,
    eal_arguments,
    fresh_appliance,
    has_huge_pages,
    mpps,
    ratios,
    running_peer,
)

WORKLOADS = {
    "quiet": IspWorkload(SUBSCRIBERS, flows_each=4),
    "plans": IspWorkload(1024, flows_each=4, window=4, bottleneck="plan"),
    "sites": IspWorkload(1024, flows_each=4, window=4, bottleneck="access point"),
    "crowd": IspWorkload(SUBSCRIBERS, flows_each=2, window=2, bottleneck="plan"),
    "link": IspWorkload(1024, flows_each=4, window=4, bottleneck="link"),
}
DEQUEUE_SIZES = (16, 32, 63)
# For each core. The highest all but fills 400 Gbit/s, and seven steps narrow the range to 3%.
LOWEST_PPS, HIGHEST_PPS, SEARCH_STEPS = 0.5e6, 32e6, 7
KEEPING_UP, NOT_SHAPING = 0.95, 1.15
SETTLE_SECONDS = 0.7
SENT = "weir_link_sent_packets_total"


def top_speed(work: IspWorkload, sent_under: Callable[[Ceilings], float], cores: int = 1) -> float:
    if not work.circles:
        return sent_under(Ceilings())
    low, high, best = LOWEST_PPS * cores, HIGHEST_PPS * cores, None
    for _ in range(SEARCH_STEPS):
        allowed = math.sqrt(low * high)
        sent = sent_under(work.ceilings(allowed))
        if sent > NOT_SHAPING * allowed:
            raise RuntimeError(f"{sent:.0f} packets a second got past ceilings of {allowed:.0f}")
        if sent < KEEPING_UP * allowed:
            high = allowed
        else:
            low, best = allowed, min(sent, allowed)
    if best is None or high == HIGHEST_PPS * cores:
        print(f"The search ran out of range, at {sent / 1e6:.2f} Mpps.", file=sys.stderr)
    return sent if best is None else best


def peer_sends(
    rig: Rig, work: IspWorkload, captures: list[Path], dequeue: int, ceilings: Ceilings
) -> float:
    """A subport is an access point only where those are the bottleneck, since one is faster."""
    if work.bottleneck == "access point":
        subports = [ACCESS_POINTS, ceilings.access_point]
    else:
        subports = [1, ceilings.link]
    arguments = [MBUFS, SUBSCRIBERS, *subports, ceilings.plan, dequeue, int(work.circles)]
    eal = eal_arguments(rig.cpus[-1], MBUFS, *work.devices(captures))
    with running_peer([str(rig.peer("tree")), *eal, "--", *map(str, arguments)]) as (_, counts):
        time.sleep(SETTLE_SECONDS)
        before, began = counts()[1], time.monotonic()
        time.sleep(rig.seconds)
        return (counts()[1] - before) / (time.monotonic() - began)


def link_metrics(weir: Appliance) -> Metrics:
    """Only the links' lines are parsed, because on two cores this script takes time from weir."""
    asked = time.monotonic()
    text, answered = weir.get("/metrics"), time.monotonic()
    metrics = Metrics("\n".join(s for s in text.splitlines() if s.startswith("weir_link_")))
    metrics.time = (asked + answered) / 2
    return metrics


def weir_speed(rig: Rig, work: IspWorkload, captures: list[Path]) -> float:
    """One weir serves the whole search, with a reload for each step."""
    folder, cores = captures[0].parent, rig.cpus[-len(captures) :]
    dpdk = f"cores = {cores}\nhugepages = {str(has_huge_pages(MBUFS)).lower()}"

    def is_filled() -> bool:
        metrics = link_metrics(weir)
        filled = metrics.total(SENT) - metrics.total(SENT, link="download")
        return filled >= work.flows * work.window

    def sent_under(ceilings: Ceilings) -> float:
        ceilings.write_subscribers(folder)
        weir.configure(work.config(dpdk, captures, ceilings))
        weir.ask("reload")
        time.sleep(SETTLE_SECONDS)
        before = link_metrics(weir)
        time.sleep(rig.seconds)
        after = link_metrics(weir)
        if work.circles and (lost := after.total("weir_link_dropped_packets_total")):
            raise RuntimeError(f"weir dropped {lost:.0f} of the packets that circle")
        if (listed := after.total("weir_link_protected_flows")) < 0.95 * work.flows:
            raise RuntimeError(f"weir lists only {listed:.0f} of {work.flows} flows")
        return after.rate_since(before, SENT, link="download")

    # Low ceilings leave room in the ring for the frames that are still to join the circle.
    gentle = work.ceilings(LOWEST_PPS / 2)
    gentle.write_subscribers(folder)
    with fresh_appliance(rig.weir, folder, work.config(dpdk, captures, gentle)) as weir:
        if work.circles:
            wait_for("every frame to circle", is_filled)
        return top_speed(work, sent_under, len(cores))


def beside_peer(rig: Rig, work: IspWorkload) -> list[str]:
    captures = work.prepare(rig.folder / "isp")
    peer_with = partial(peer_sends, rig, work, captures)
    dequeue = max(DEQUEUE_SIZES, key=lambda n: peer_with(n, work.ceilings(HIGHEST_PPS / 2)))
    peer, weir = alternate(
        rig,
        lambda: top_speed(work, partial(peer_with, dequeue)),
        lambda: weir_speed(rig, work, captures),
    )
    return [mpps(peer), mpps(weir), ratios(weir, peer)]


def one_core_and_two(rig: Rig, name: str) -> list[str]:
    """A frame that circles comes back to the core that sent it.

    So where RSS parts a subscriber's IPv4 from their IPv6, one of them changes cores only on its
    first lap. In `quiet` it does so every time, as it would behind a NIC.
    """
    work = WORKLOADS[name]
    captures = (work.prepare(rig.folder / f"isp{queues}", queues) for queues in (1, 2))
    one, two = alternate(rig, *(partial(weir_speed, rig, work, own) for own in captures))
    return [mpps(one), mpps(two), ratios(two, one)]


def isp(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["workload", "rte_sched, Mpps", "weir, Mpps", "weir / rte_sched"]
    for name in filter(chosen, WORKLOADS):
        yield [name, *beside_peer(rig, WORKLOADS[name])]
