"""The last release's files, which scripts/released records."""

from .appliance import CHECKOUT
from .subscribers import TABLE

RELEASED = CHECKOUT / "tests/released"
SUBSCRIBER_FILES = ("ShapedDevices.csv", "network.json")
# A weir that runs on this configuration keeps a copy of the subscriber files in STATE_FILE.
STATE_CONFIG = f"""
    dpdk = {{ hugepages = false, idle = "sleep" }}
    ports = {{ wan.device = "net_null0,no-rx=1", lan.device = "net_null1,no-rx=1" }}
    links.download = {{ from = "wan", to = "lan", rate = "1gbit" }}
    {TABLE}
"""
STATE_FILE = "weir.last-good.json"
