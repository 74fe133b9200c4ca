"""One home behind weir, and behind HTB + CAKE. A guest has CAKE whatever the host's kernel has."""

import json
import shlex
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ..appliance import CHECKOUT, install_packages
from ..guest import Guest, install_guest_packages
from . import home_trials
from .home_trials import MODULES, SHAPERS, Figures
from .rig import Rig, spread

# Each row's trial, its figure, and the digits that it is shown with.
ROWS = {
    "8 downloads: goodput, Mbit/s": ("downloads", "goodput", 2),
    "8 downloads: their own round trip, ms": ("downloads", "round trip", 0),
    "8 downloads: retransmits": ("downloads", "retransmits", 0),
    "8 downloads: ping, median, ms": ("downloads", "ping", 1),
    "8 downloads: ping, 90th percentile, ms": ("downloads", "slow ping", 1),
    "one download, Mbit/s": ("download", "goodput", 2),
    "a host with 1 flow, beside one with 8, Mbit/s": ("hosts", "one", 2),
    "the host with 8, Mbit/s": ("hosts", "eight", 2),
    "an unmarked download, beside 8 CS1 flows, Mbit/s": ("background", "one", 2),
    "the 8 CS1 flows, Mbit/s": ("background", "eight", 2),
    "loss of a 2.5 Mbit/s AF41 call, beside 8 downloads, %": ("call", "loss", 1),
    # A guest that is kept from the CPU falls short of the plan, which shows here.
    "the 8 beside the call, Mbit/s": ("call", "eight", 2),
}


def run_trials(rig: Rig, guest: Guest, shaper: str, rows: Iterable[str]) -> dict[str, Figures]:
    paths = ["PATH=/usr/sbin:/usr/bin:/sbin:/bin", f"PYTHONPATH={CHECKOUT}/scripts"]
    # iperf3 makes temporary files, and the guest can only read /tmp.
    environment = ["env", *paths, "TMPDIR=/run"]
    program = ["python3", "-B", "-m", home_trials.__name__, str(rig.weir), shaper]
    trials = dict.fromkeys(ROWS[row][0] for row in rows)
    output = guest.run(shlex.join([*environment, *program, *trials]))
    return dict(json.loads(output.splitlines()[-1]))


def home(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["one 10 Mbit/s home, 20 ms away", *SHAPERS]
    wanted = {
        shaper: [row for row in ROWS if chosen(row) or chosen(f"{row}: {shaper}")]
        for shaper in SHAPERS
    }
    if not any(wanted.values()):
        return
    install_guest_packages()
    install_packages("ethtool", "iperf3", "iproute2", "iputils-ping", "python3")
    with (
        tempfile.TemporaryDirectory(dir=rig.folder) as folder,
        Guest(Path(folder), nics={}, cpus=2, modules=MODULES) as guest,
    ):
        rounds = [
            {name: run_trials(rig, guest, name, rows) for name, rows in wanted.items() if rows}
            for _ in range(rig.rounds)
        ]
    for row, (trial, figure, digits) in ROWS.items():
        cells = {
            shaper: spread((one[shaper][trial][figure] for one in rounds), digits)
            for shaper in SHAPERS
            if row in wanted[shaper]
        }
        if cells:
            yield [row, *(cells.get(shaper, "-") for shaper in SHAPERS)]
