"""Impatient users of Linux TCP at 200% load, between two network namespaces. It needs root."""

import json
import time
from collections.abc import Callable, Iterator

from .. import impatient
from ..appliance import install_packages
from ..hosts_traffic import ping
from ..wire import Wire
from .rig import Rig, fresh_appliance

SECONDS = 120
FAIR = "codel = {}\n"
LINKS = {
    "fifo": 'scheduler = "fifo"',
    "fair queueing": FAIR,
    "enforce": FAIR + 'admission = { mode = "enforce", min_fair_rate = "1mbit" }',
    "defer": FAIR + 'admission = { mode = "defer", min_fair_rate = "1mbit" }',
}


def overload(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield [
        "Linux TCP at 200% load",
        "useful goodput, Mbit/s",
        "downloads finished, %",
        "pages finished, %",
        "pages' time, p95, s",
        "ping, p99, ms",
    ]
    install_packages("ethtool", "iproute2", "iputils-ping")
    measured = SECONDS - impatient.WARM_UP_SECONDS
    for name in filter(chosen, LINKS):
        link = f'rate = "{impatient.LINK_BPS}bit"\noverhead = 0\nbuffer = "100ms"\n{LINKS[name]}'
        with Wire() as wire, fresh_appliance(rig.weir, rig.folder, wire.config(link)):
            users = impatient.begin(wire, SECONDS)
            time.sleep(impatient.WARM_UP_SECONDS)
            pings = ping(wire, measured / 2)
            ended = json.loads(users.communicate(timeout=2 * SECONDS)[0])
        finished = {kind: [one for one in ended[kind] if one[3]] for kind in ended}
        useful = sum(one[1] for ones in finished.values() for one in ones) * 8e-6 / measured
        times = sorted(one[2] for one in finished["pages"])
        yield [
            name,
            f"{useful:.1f}",
            *(f"{100 * len(finished[kind]) / len(ended[kind]):.0f}" for kind in impatient.KINDS),
            f"{times[len(times) * 95 // 100]:.2f}",
            f"{pings.percentile(99):.1f}",
        ]
