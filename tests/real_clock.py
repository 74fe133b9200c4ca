"""What a test may assert of traffic on the real clock.

A machine can pause weir, the senders or the test at any moment. So rates and delays are judged on
the virtual clock, and tests/test_virtual_clock.py has a twin of each test that is marked here.
What stays on the real clock must hold through pauses: ceilings, accounting, order and bytes, and
comparisons within one run. Such a test moves on when it sees an event, not after a time, and is
never run again to make it pass. The shares of Linux's TCP are not among those things, since a
pause makes it time out: scripts/lab and scripts/bench measure them.
"""

import time
from contextlib import contextmanager

import pytest

from weirlab.faults import balance
from weirlab.hosts_traffic import WIRE_BYTES
from weirlab.raw_traffic import arrived_on_the_wire

# These tests run after the others, when scripts/test has finished its other parts.
on_real_clock = pytest.mark.real_clock


@contextmanager
def never_faster_than(bps, host):
    """The clock is read outside the counters, so a pause can only lower the measured rate."""
    began, before = time.monotonic(), arrived_on_the_wire(host)
    yield
    carried, seconds = arrived_on_the_wire(host) - before, time.monotonic() - began
    # The shaper makes up a millisecond, and a burst may have been on its way at the start.
    assert 0 < carried <= bps / 8 * (seconds + 0.001) + 64 * WIRE_BYTES


def assert_link_lost_none(weir, pings):
    """A ping may be lost only from a port's ring, while weir had no CPU, and is then counted."""
    metrics = weir.metrics()
    assert pings.lost <= metrics.total("weir_port_missed_packets_total")
    counts = balance(metrics, "download")
    assert counts["received"] == counts["sent"] + counts["dropped"] + counts["queued"]
