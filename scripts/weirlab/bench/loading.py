"""The time and memory that subscriber files take to load."""

import subprocess
import time
from collections.abc import Callable, Iterator

from .. import subscribers
from ..appliance import Appliance, wait_for
from .rig import Rig, fresh_appliance, spread

FEW, MANY = 20_000, 200_000
CONFIG = f"""
    dpdk = {{ hugepages = false, idle = "sleep" }}
    ports = {{ wan.device = "net_null0,no-rx=1", lan.device = "net_null1,no-rx=1" }}
    [links]
    download = {{ from = "wan", to = "lan", rate = "10gbit", admission.min_fair_rate = "1mbit" }}
    upload = {{ from = "lan", to = "wan", rate = "10gbit", admission.min_fair_rate = "1mbit" }}
    {subscribers.TABLE}
    upload_link = "upload"
"""
# An mbuf, its headroom and its data, and the pool's header and ring entry for it.
MBUF_BYTES = 128 + 128 + 2048 + 64 + 8


def thread_names(weir: Appliance) -> str:
    return subprocess.check_output(["ps", "-Lo", "comm=", "-p", str(weir.process.pid)], text=True)


def reload_all(rig: Rig, count: int) -> tuple[float, float, float]:
    """The seconds to start, and to reload with every plan changed; the peak MiB beyond the pool."""
    subscribers.write_many(rig.folder, count, 100, sites=count // 100)
    began = time.monotonic()
    with fresh_appliance(rig.weir, rig.folder, CONFIG) as weir:
        start = time.monotonic() - began
        subscribers.write_many(rig.folder, count, 200, sites=count // 100)
        began = time.monotonic()
        weir.ask("reload")
        seconds, pool = time.monotonic() - began, weir.ask("status")["mbufs"] * MBUF_BYTES
        # The pool is made bit by bit after the start.
        wait_for("the pool", lambda: "weir-pool" not in thread_names(weir))
        return start, seconds, (weir.peak_memory_bytes() - pool) / 2**20


def loading(rig: Rig, _chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    ratio = f"times that of {FEW:,}"
    yield ["subscribers", "start, s", ratio, "reload, s", ratio, "peak beyond the pool, MiB"]
    rounds = [{count: reload_all(rig, count) for count in (FEW, MANY)} for _ in range(rig.rounds)]
    for count in (FEW, MANY):
        yield [
            f"{count:,}",
            spread(each[count][0] for each in rounds),
            spread((each[count][0] / each[FEW][0] for each in rounds), 1),
            spread(each[count][1] for each in rounds),
            spread((each[count][1] / each[FEW][1] for each in rounds), 1),
            spread((each[count][2] for each in rounds), 0),
        ]
