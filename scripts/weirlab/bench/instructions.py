"""Instructions a packet, counted by callgrind, which other work on the machine does not change."""

import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from .. import callgrind
from .rig import Counts, Rig, running_peer, weir_counts
from .throughput import WORKLOADS
from .workload import Workload

NAMES = ("pass-4k", "pass-64k", "pass-ipv6-pppoe", "plans-4k", "overload-4k", "overload-64k")
# Under callgrind a program is about 50 times slower, and so must an overloaded link be. The count
# then depends on the share of packets that is sent, so it is taken at two rates and worked out for
# one share.
SLOWDOWNS = (25, 250)
SENT_SHARE = 0.125
DEQUEUE = 63

# Instructions for each packet received, and the share of those that was sent.
Cost = tuple[float, float]


def under_callgrind(rig: Rig) -> list[str]:
    threads = ["--separate-threads=yes", "--fair-sched=yes"]
    return callgrind.command(rig.folder / "callgrind", "--instr-atstart=no", *threads)


def count(rig: Rig, pid: int, counts: Callable[[], Counts]) -> Cost:
    def control(order: str) -> Counts:
        subprocess.run(["callgrind_control", order, str(pid)], check=True, capture_output=True)
        return counts()

    control("--instr=on")
    time.sleep(2)
    before = control("--zero")
    time.sleep(4 * rig.seconds)
    after = control("--dump")
    control("--instr=off")
    totals = []
    for dump in rig.folder.glob("callgrind.*"):
        totals.append(callgrind.totals(dump).get("Ir", 0))
        dump.unlink()
    received, sent = (new - old for new, old in zip(after, before, strict=True))
    # The packet core's thread has by far the most.
    return max(totals) / received, sent / received


def of_weir(rig: Rig, work: Workload, captures: list[Path]) -> Cost:
    with rig.weir_on(work, captures, under_callgrind(rig)) as weir:
        return count(rig, weir.process.pid, lambda: weir_counts(weir))


def of_peer(rig: Rig, work: Workload, captures: list[Path], dequeue: int | None) -> Cost:
    # Valgrind has no AVX-512.
    line = rig.peer_command(work, captures, dequeue, rig.peer("sched", "x86-64-v2"))
    with running_peer(under_callgrind(rig) + line) as (pid, counts):
        return count(rig, pid, counts)


def at_one_share(rig: Rig, work: Workload, captures: list[Path]) -> float:
    if work.bottleneck_bps is None:
        return of_weir(rig, work, captures)[0]
    (fast, more), (slow, less) = (
        of_weir(rig, replace(work, link_bps=work.link_bps // slowdown), captures)
        for slowdown in SLOWDOWNS
    )
    return slow + (fast - slow) * (SENT_SHARE - less) / (more - less)


def row(rig: Rig, name: str) -> list[str]:
    work = WORKLOADS[name]
    captures = work.prepare(rig.folder / "work")
    bare, weir = of_peer(rig, work, captures, None), at_one_share(rig, work, captures)
    # On a slowed link, rte_sched's count is that of its fruitless laps.
    peer = "-" if work.bottleneck_bps else f"{of_peer(rig, work, captures, DEQUEUE)[0]:.0f}"
    return [name, f"{bare[0]:.0f}", peer, f"{weir:.0f}"]


def instructions(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["instructions a packet, I/O included", "bare I/O", "rte_sched", "weir"]
    # With huge pages, DPDK asks for more address space than valgrind has.
    rig = replace(rig, may_use_huge_pages=False)
    yield from (row(rig, name) for name in filter(chosen, NAMES))
