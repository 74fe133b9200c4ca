"""An idle weir with two subscribers under two sites, for the tests of the commands and the API."""

import contextlib
import tempfile
from pathlib import Path

from conftest import WEIR
from weirlab.appliance import Appliance
from weirlab.subscribers import TABLE, node, row, write_tree

CONFIG = f"""
    dpdk = {{ hugepages = false, idle = "sleep" }}
    ports.wan.device = "net_null0,no-rx=1"
    ports.lan.device = "net_null1,no-rx=1"
    links.download = {{ from = "wan", to = "lan", rate = "1gbit" }}
    links.upload = {{ from = "lan", to = "wan", rate = "1gbit" }}
    {TABLE}
    upload_link = "upload"
"""


@contextlib.contextmanager
def small_isp(more=""):
    """It has yet to be started. `more` ends its configuration."""
    with tempfile.TemporaryDirectory(prefix="weir-") as path:
        rows = [row("anna", "198.51.100.1", 20, "Hill AP 1"), row("bo", "198.51.100.2", 30)]
        write_tree(Path(path), rows, {"Hill": node(500, {"Hill AP 1": node(100)})})
        yield Appliance(WEIR, Path(path), CONFIG + more)


def plan(result):
    """A subscriber's or a site's ceilings in Mbit/s, down and up."""
    return tuple(result[direction]["max_bps"] / 1e6 for direction in ("download", "upload"))
