"""RADIUS at scale: the logins after a BNG's reboot, and the room that endless changes take."""

import itertools
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import fmean

from .. import radius
from ..appliance import Appliance, wait_for
from ..subscribers import address_of, prefix_of
from .isp import LOWEST_PPS, SENT, SETTLE_SECONDS, WORKLOADS, link_metrics, weir_speed
from .isp_workload import MBUFS, SUBSCRIBERS
from .rig import Rig, fresh_appliance, has_huge_pages, mpps, ratios, spread

LOGINS, CHANGES = 50_000, 1_000_000
PART, PAUSE_SECONDS = 5120, 0.2
# So many fit in a request of the control socket.
MAX_EDITS = 100
IDLE_WIRE = """
    [dpdk]
    hugepages = false
    idle = "sleep"
    [ports]
    wan.device = "net_ring0"
    lan.device = "net_ring1"
    [links.download]
    from = "wan"
    to = "lan"
    rate = "10gbit"
    [subscribers]
    download_link = "download"
"""


def requests(status: int, count: int, generation: int) -> list[bytes]:
    """Each login has an IPv4 address, an IPv6 prefix and rates, and none is in the file.

    A later generation has other users and sessions at the same addresses.
    """

    def one(n: int) -> bytes:
        name, place = f"user{generation}.{n}@isp", SUBSCRIBERS + n
        login = radius.login(name, address_of(place), prefix_of(place), f"10M/{20 + n % 80}M")
        return radius.request(n, status, f"{generation:04x}{n:08x}", login)

    return [one(n) for n in range(count)]


def require_subscribers(weir: Appliance, expected: int) -> None:
    if (found := weir.request("status")["subscribers"]) != expected:
        raise RuntimeError(f"weir has {found} subscribers in force, and not {expected}")


@contextmanager
def off_the_packet_core(rig: Rig) -> Iterator[None]:
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, before - {rig.cpus[-1]})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextmanager
def shaping_at(rig: Rig, captures: list[Path], pps: float, port: int) -> Iterator[Appliance]:
    """A weir with the `plans` workload, whose plans add up to so many packets a second."""
    work, folder = WORKLOADS["plans"], captures[0].parent
    dpdk = f"cores = {rig.cpus[-1:]}\nhugepages = {str(has_huge_pages(MBUFS)).lower()}"
    gentle = work.ceilings(LOWEST_PPS / 2)
    gentle.write_subscribers(folder)
    config = work.config(dpdk, captures, gentle) + radius.table(folder, port)
    with fresh_appliance(rig.weir, folder, config) as weir:
        frames = work.flows * work.window
        wait_for("the circle", lambda: link_metrics(weir).total(SENT, link="fill0") >= frames)
        work.ceilings(pps).write_subscribers(folder)
        weir.ask("reload")
        yield weir


def reboot(weir: Appliance, port: int, starts: list[bytes], under_way: int) -> tuple[float, ...]:
    """Packets a second otherwise and meanwhile, the seconds that it took, and the requests resent.

    weir answers a request only once it is stored and in force. A shared machine's speed drifts
    within seconds, so the requests come in parts, each set against the pauses on either side.
    """

    def speed_during(work: Callable[[], object]) -> tuple[float, float]:
        before = link_metrics(weir)
        work()
        after = link_metrics(weir)
        return after.rate_since(before, SENT, link="download"), after.time - before.time

    def send(part: list[bytes]) -> None:
        resent.append(radius.send_all(port, part, under_way))

    resent: list[int] = []
    on = radius.request(0, radius.ON, str(time.time()))
    time.sleep(SETTLE_SECONDS)
    pause = partial(time.sleep, PAUSE_SECONDS)
    pauses, parts = [speed_during(pause)[0]], []
    for part in [[on], *(starts[at : at + PART] for at in range(0, len(starts), PART))]:
        parts.append(speed_during(partial(send, part)))
        pauses.append(speed_during(pause)[0])
    require_subscribers(weir, SUBSCRIBERS + len(starts))
    speeds, spans = zip(*parts, strict=True)
    usual = fmean(map(fmean, itertools.pairwise(pauses)), spans)
    return usual, fmean(speeds, spans), sum(spans), sum(resent)


def logins(rig: Rig, chosen: Callable[[str], bool], count: int = LOGINS) -> Iterator[list[str]]:
    """The plans are set to the core's top speed, so whatever the logins cost it is missing."""
    yield [f"{count:,} logins", "seconds", "usual Mpps", "speed meanwhile", "lost", "resent"]
    many, generations = radius.MANY_UNDER_WAY, itertools.count()
    # The rounds, and the requests that the BNG has under way.
    rows = {
        "the first": (1, many),
        "after a reboot": (rig.rounds, many),
        "after a reboot, 16 at a time": (rig.rounds, 16),
    }
    if not any(map(chosen, rows)):
        return
    captures, port = WORKLOADS["plans"].prepare(rig.folder / "logins"), radius.free_udp_port()
    top_pps = weir_speed(rig, WORKLOADS["plans"], captures)
    with shaping_at(rig, captures, top_pps, port) as weir, off_the_packet_core(rig):
        for name, (rounds, under_way) in rows.items():
            # The first logins are those that a reboot ends.
            if not chosen(name) and name != "the first":
                continue
            starts = (requests(radius.START, count, next(generations)) for _ in range(rounds))
            runs = [reboot(weir, port, each, under_way) for each in starts]
            usual, meanwhile, seconds, resent = map(list, zip(*runs, strict=True))
            lost = link_metrics(weir).total("weir_link_dropped_packets_total")
            figures = [spread(seconds), mpps(usual), ratios(meanwhile, usual)]
            if chosen(name):
                yield [name, *figures, f"{lost:.0f}", f"{sum(resent):.0f}"]


def edit_and_take_back(weir: Appliance, count: int, generation: int) -> None:
    """The operator adds subscribers who were never seen before, and removes them."""
    for first in range(0, count, MAX_EDITS):
        own = {f"set{generation}.{n}": n for n in range(first, min(count, first + MAX_EDITS))}
        rate = {"max_bps": 50_000_000}
        sets = [
            {"set_subscriber": {"id": id, "to": {"addresses": [address_of(n)], "download": rate}}}
            for id, n in own.items()
        ]
        weir.request("edit", edits=sets)
        weir.request("edit", edits=[{"remove_subscriber": {"id": id}} for id in own])


def churn(rig: Rig, chosen: Callable[[str], bool], count: int = LOGINS) -> Iterator[list[str]]:
    """In each round everybody logs out and as many new users log in. A tenth of the Stops are
    lost, and a fifth of the changes are the operator's.
    """
    yield ["changes", "memory, MB", "store, MB"]
    folder, port = rig.folder / "churn", radius.free_udp_port()
    folder.mkdir(exist_ok=True)
    changes, generation, edited = 0, 0, min(count // 4, SUBSCRIBERS)
    with fresh_appliance(rig.weir, folder, IDLE_WIRE + radius.table(folder, port)) as weir:
        while changes < CHANGES * count // LOGINS:
            stops = requests(radius.STOP, count * 9 // 10, generation - 1) if generation else []
            radius.send_all(port, stops)
            radius.send_all(port, requests(radius.START, count, generation))
            edit_and_take_back(weir, edited, generation)
            require_subscribers(weir, count)
            changes, generation = changes + len(stops) + count + 2 * edited, generation + 1
            stored = sum(file.stat().st_size for file in folder.glob("weir.store.sqlite*"))
            if chosen(f"{changes:,}"):
                yield [f"{changes:,}", f"{weir.memory_bytes() / 1e6:.0f}", f"{stored / 1e6:.1f}"]
