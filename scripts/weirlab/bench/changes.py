"""How long a restart cuts the wire, and how long a change takes to come into force."""

import itertools
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from .. import subscribers
from ..appliance import Appliance
from ..hosts_traffic import ping_until_answered
from ..wire import CLIENT_ADDRESS, Wire
from .loading import CONFIG, MANY
from .rig import Rig, fresh_appliance, spread

CHANGES = 300


def restart_once(rig: Rig, count: int, start: str) -> tuple[float, float, float]:
    """The seconds from a start to the first frame and to the plans, and those that pings miss."""
    subscribers.write_many(rig.folder, count, 100, sites=count // 100)
    keys = f'rate = "10gbit"\n{subscribers.TABLE}upload_link = "upload"\nstart = "{start}"'
    with Wire() as wire:
        config = wire.config(keys, dpdk="").replace('to = "wan"', 'to = "wan"\nrate = "10gbit"')
        weir = fresh_appliance(rig.weir, rig.folder, config)
        with weir:
            ping_until_answered(wire, 1)
            output = rig.folder / "pings"
            # Once answers stop, ping asks every 10 ms.
            pings = wire.server.start(
                "sh", "-c", f"exec ping -nDi 0.005 {CLIENT_ADDRESS} >{output}"
            )
            time.sleep(0.2)
            weir.process.send_signal(signal.SIGTERM)
            weir.process.wait()
            began = time.time()
            with Appliance(rig.weir, rig.folder, config):
                loaded = time.time()
                time.sleep(0.5)
                pings.send_signal(signal.SIGINT)
                pings.wait()
            weir.wait_for_end()
    times = [float(text) for text in re.findall(r"^\[(.+)\].*time=", output.read_text(), re.M)]
    first = min(moment for moment in times if moment > began)
    return first - began, loaded - began, first - max(moment for moment in times if moment < began)


def restart(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["subscribers", "start to first frame, s", "start to plans, s", "cut with the stop, s"]
    for count, start in [(100, "open"), (MANY, "open"), (MANY, "closed")]:
        if chosen(name := f"{count:,}, {start}"):
            rounds = [restart_once(rig, count, start) for _ in range(rig.rounds)]
            yield [name, *map(spread, zip(*rounds, strict=True))]


def answer_times(weir: Appliance, edit: Callable[[int], object]) -> list[float]:
    """In milliseconds, in order. weir answers once a change is on the disk and in force."""
    times = []
    for number in range(CHANGES):
        began = time.monotonic()
        weir.request("edit", edits=[edit(number)])
        times.append(1000 * (time.monotonic() - began))
        time.sleep(0.01)
    return sorted(times)


def changes(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield [f"among {MANY:,} subscribers", "median, ms", "99th percentile, ms", "longest, ms"]
    subscribers.write_many(rig.folder, MANY, 100, sites=MANY // 100)
    rates = itertools.count(101)

    def plan(number: int) -> object:
        return subscribers.set_plan(f"c{number * 613}", next(rates))

    def newcomer(number: int) -> object:
        address = subscribers.address_of(MANY + number)
        return subscribers.set_plan(f"new{number}", 50, addresses=[address], parent="s1")

    def ceiling(number: int) -> object:
        return {"set_site": {"name": f"s{number}", "to": {"upload": {"max_bps": 10**9}}}}

    with fresh_appliance(rig.weir, rig.folder, CONFIG) as weir, ThreadPoolExecutor() as threads:
        rows: list[tuple[str, Callable[[int], object], Callable[[], object] | None]] = [
            ("a plan", plan, None),
            ("a new subscriber", newcomer, None),
            ("a site's ceiling", ceiling, None),
            ("a plan, during scrapes of all", plan, lambda: weir.get("/metrics/subscribers")),
            ("a plan, during reloads", plan, lambda: weir.ask("reload")),
        ]
        for name, edit, meanwhile in rows:
            if chosen(name):
                done = threading.Event()
                busy = threads.submit(repeat, meanwhile, done)
                try:
                    times = answer_times(weir, edit)
                finally:
                    done.set()
                busy.result()
                yield [name, *(f"{times[(CHANGES - 1) * p // 100]:.1f}" for p in (50, 99, 100))]


def repeat(work: Callable[[], object] | None, done: threading.Event) -> None:
    while work and not done.is_set():
        work()
