"""Packets a second: beside rte_sched, and between set-ups of weir."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from . import isp
from .rig import Rig, alternate, mpps, ratios
from .workload import GBIT, IMIX, Workload

DEQUEUE_SIZES = (16, 32, 48, 63)
SCHEDULERS = "pfq fifo priority wrr drr virtual-clock wfq sfq csfq mcsfq rfq".split()

PASS = Workload()
OVERLOAD = Workload(link_bps=GBIT, bottleneck_bps=GBIT)


def subscribed(count: int, queue_packets: int, overloaded: bool) -> Workload:
    """Plans that the core cannot fill, or that add up to 1 Gbit/s and are all full."""
    below = Workload(count, subscribers=count, plan_bps=100_000_000)
    below = replace(below, buffer_packets=count * queue_packets)
    above = replace(below, link_bps=2 * GBIT, plan_bps=GBIT // count, bottleneck_bps=GBIT)
    return above if overloaded else below


WORKLOADS = {
    "pass-256": replace(PASS, flows=256),
    "pass-4k": PASS,
    "pass-64k": replace(PASS, flows=1 << 16),
    "pass-1m": replace(PASS, flows=1_000_000),
    "pass-imix": replace(PASS, lengths=IMIX, link_bps=400 * GBIT),
    "pass-ipv6-pppoe": replace(PASS, encapsulated=True),
    "overload-256": replace(OVERLOAD, flows=256),
    "overload-4k": OVERLOAD,
    "overload-64k": replace(OVERLOAD, flows=1 << 16),
    "overload-1m": replace(OVERLOAD, flows=1_000_000),
    "overload-imix": replace(OVERLOAD, lengths=IMIX, link_bps=5 * GBIT, bottleneck_bps=5 * GBIT),
    "plans-4k": subscribed(4096, 16, overloaded=False),
    "plans-100k": subscribed(100_000, 2, overloaded=False),
    "full-plans-4k": subscribed(4096, 16, overloaded=True),
    "full-plans-100k": subscribed(100_000, 2, overloaded=True),
}


def beside_peer(rig: Rig, name: str) -> list[str]:
    work = WORKLOADS[name]
    captures = work.prepare(rig.folder / "work")
    dequeue = max(DEQUEUE_SIZES, key=lambda n: rig.run_peer(work, captures, n))
    bare, peer, weir = alternate(
        rig,
        lambda: rig.run_peer(replace(work, bottleneck_bps=None), captures, None),
        lambda: rig.run_peer(work, captures, dequeue),
        lambda: rig.run_weir(work, captures),
    )
    return [name, mpps(bare), mpps(peer), mpps(weir), ratios(weir, peer)]


def peers(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["workload", "bare I/O, Mpps", "rte_sched, Mpps", "weir, Mpps", "weir / rte_sched"]
    yield from (beside_peer(rig, name) for name in WORKLOADS if chosen(name))


def between(rig: Rig, base: Workload, other: Workload, queues: int = 1) -> list[str]:
    folders = rig.folder / "base", rig.folder / "other"
    captures = base.prepare(folders[0]), other.prepare(folders[1], queues)
    before, after = alternate(
        rig, lambda: rig.run_weir(base, captures[0]), lambda: rig.run_weir(other, captures[1])
    )
    return [mpps(before), mpps(after), ratios(after, before)]


def schedulers(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["scheduler, in overload", "pfq, Mpps", "it, Mpps", "it / pfq"]
    base = replace(OVERLOAD, whole_path=False)
    for name in filter(chosen, SCHEDULERS[1:]):
        yield [name, *between(rig, base, replace(base, scheduler=name))]


def unprotected(work: Workload, min_fair_bps: int) -> Workload:
    """Its flows stay below half of that rate, and so are thin; or most find no place."""
    return replace(work, min_fair_bps=min_fair_bps, is_all_protected=False)


def scaling(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["change", "before, Mpps", "after, Mpps", "after / before"]
    plans = WORKLOADS["plans-4k"]
    waiting = replace(plans, flows=1 << 18, waiting_subscribers=64)
    changes = {
        "200,000 idle subscribers more": (plans, replace(plans, idle_subscribers=200_000), 1),
        "16,384 waiting for credit, not 64": (
            waiting,
            replace(waiting, waiting_subscribers=16384),
            1,
        ),
        "defer, protected flows": (PASS, replace(PASS, min_fair_bps=100_000), 1),
        "defer, thin flows": (PASS, unprotected(PASS, GBIT // 10), 1),
        "defer, subscribers' thin flows": (plans, unprotected(plans, GBIT // 10), 1),
        "defer, waiting flows": (OVERLOAD, unprotected(OVERLOAD, 1_000_000), 1),
        **{
            f"two cores, {name}": (WORKLOADS[name], WORKLOADS[name], 2)
            for name in ("pass-4k", "overload-4k", "plans-4k", "full-plans-4k")
        },
    }
    for name in filter(chosen, changes):
        yield [name, *between(rig, *changes[name])]
    for workload in ("quiet", "plans", "sites"):
        if chosen(name := f"two cores, isp {workload}"):
            yield [name, *isp.one_core_and_two(rig, workload)]
