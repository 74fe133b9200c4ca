"""The rates and delays of the real-clock tests' traffic, judged by `weir sim`.

The twins of the tests of diversion, reservations and core-stateless queueing are in
pipeline/tests/links.
"""

import json

import pytest

from conftest import weir
from test_defer import ADMISSION
from weirlab import flood
from weirlab.subscribers import TABLE, row, write_files

# Rates in a scenario and its results count frames. A link adds 24 bytes to each.
FULL_FRAME_BITS, OF_WIRE = 8 * 1538, 1514 / 1538
PING = 'kind = "constant", packet_size = "98B", rate = "39200bit"'
PING_BPS = 50 * 8 * (98 + 24)


@pytest.fixture
def simulate(folder):
    """Gives the flows by name, and the link."""

    def run(seconds, warmup, link, flows):
        (folder / "s.toml").write_text(f"""
            duration = "{seconds}s"
            warmup = "{warmup}s"
            delays.download = "100us"
            [flows]
            {flows}
            [links.download]
            from = "wan"
            to = "lan"
            {link}
        """)
        done = weir("sim", folder / "s.toml", "--json")
        assert done.returncode == 0, done.stderr
        results = json.loads(done.stdout)
        return {flow["name"]: flow for flow in results["flows"]}, results["links"][0]

    return run


def tcp_flows(count, keys=""):
    """Each has its own row in the results."""
    return "".join(f'tcp{n} = {{ kind = "tcp"{keys} }}\n' for n in range(count))


def assert_gets(flow, wire_bps, seconds, frames=2):
    """Fair queueing is within a frame of the ideal at each end of the measured time."""
    slack = frames * FULL_FRAME_BITS / seconds
    assert flow["throughput_bps"] / OF_WIRE == pytest.approx(wire_bps, abs=slack), flow["name"]


def assert_goes_first(flow, frames, bps):
    assert flow["dropped_packets"] == flow["refused_packets"] == 0 < flow["delivered_packets"]
    assert flow["queue_delay_seconds"]["max"] <= frames * FULL_FRAME_BITS / bps


def waiting(link):
    events = link["counters"]["events"]
    return events["flow_deferred"] - events["flow_promoted"]


def test_tcp_gets_its_share_beside_a_flood_and_no_ping_is_lost(simulate):
    others = f'ping = {{ {PING} }}\nflood = {{ kind = "constant", rate = "{flood.FLOOD_BPS}bit" }}'
    link = f'rate = "{flood.LINK_BPS}bit"\n{flood.CROSS_PROTECT}'
    flows, _ = simulate(8, 3, link, tcp_flows(flood.TCP_FLOWS) + others)
    # It waits only for the frame that is being sent.
    assert_goes_first(flows.pop("ping"), 1, flood.LINK_BPS)
    for flow in flows.values():
        assert_gets(flow, (flood.LINK_BPS - PING_BPS) / (flood.TCP_FLOWS + 1), 5)


def test_one_flow_gets_as_much_as_a_neighbours_thirty(simulate, folder):
    write_files(folder, [row(f"c{n}", f"192.0.2.{n}", 100, "site") for n in (1, 2)], {"site": 40})
    tables = """
        one = { kind = "tcp", dst = "192.0.2.1" }
        thirty = { kind = "tcp", dst = "192.0.2.2", count = 30 }
    """
    flows, _ = simulate(8, 3, 'rate = "1gbit"' + TABLE, tables)
    assert_gets(flows["one"], 20e6, 5)
    assert_gets(flows["thirty"], 20e6, 5)


def test_a_ping_goes_first_in_a_loaded_plan(simulate, folder):
    write_files(folder, [row("home", "192.0.2.1", 20)], {})
    tables = f"""
        ping = {{ {PING}, dst = "192.0.2.1" }}
        tcp = {{ kind = "tcp", dst = "192.0.2.1", count = 8 }}
    """
    flows, _ = simulate(8, 3, 'rate = "1gbit"' + TABLE, tables)
    assert_goes_first(flows["ping"], 1, 20e6)
    assert_gets(flows["tcp"], 20e6 - PING_BPS, 5)


def test_tcp_waits_its_turn_and_then_takes_it(simulate):
    """20 Mbit/s has places for 8 flows: 95% of it, at 110% of the floor."""
    link = f'rate = "20mbit"\ncodel = {{}}\n{ADMISSION}'
    tables = tcp_flows(6, ', stop = "30s"') + f"ping = {{ {PING} }}\n"
    tables += 'crowd = { kind = "tcp", count = 30, start = "2s" }'

    flows, before = simulate(30, 4, link, tables)
    assert waiting(before) == 6 + 30 - 8
    # The 8 share what the waiting flows' twentieth leaves. None is below the floor.
    assert all(2e6 <= flows[f"tcp{n}"]["throughput_bps"] / OF_WIRE <= 20e6 / 8 for n in range(6))
    # Packets that begin a burst have priority too, and `defer` lets four of them queue.
    assert_goes_first(flows["ping"], 4, 20e6)
    _, after = simulate(40, 4, link, tables)
    assert waiting(after) == 30 - 8


DEMO_FLOWS = """
    bulk = { kind = "constant", rate = "20mbit", count = 8, jitter = 0.5 }
    flood = { kind = "constant", rate = "200mbit", jitter = 0.5 }
    [flows.crowd]
    kind = "constant"
    rate = "8mbit"
    jitter = 0.5
    count = 60
    start = "3s"
    start_spread = "2s"
"""
CALLS = 'kind = "constant", rate = "85600bit", packet_size = "214B"'
DEMO_CALLS = f"""
    calls = {{ {CALLS}, count = 20, start_spread = "20ms" }}
    late = {{ {CALLS}, count = 10, start = "6s", start_spread = "2s" }}
"""
CALL_BPS = 50 * 8 * (214 + 24)
GREEDY_FLOWS = 8 + 1 + 60


@pytest.fixture
def demo(simulate):
    return lambda keys: simulate(13, 6, f'rate = "100mbit"\n{keys}', DEMO_CALLS + DEMO_FLOWS)


def test_the_demos_calls_wait_a_whole_buffer_under_fifo(demo):
    flows, _ = demo('scheduler = "fifo"')
    # Percentiles are within 1%.
    assert flows["calls"]["queue_delay_seconds"]["p50"] == pytest.approx(0.05, rel=0.01)


def test_the_demos_flows_are_refused_once_each_has_just_its_floor(demo):
    flows, link = demo('admission = { min_fair_rate = "5mbit" }')
    left = 100e6 - 20 * CALL_BPS
    admitted = left // 5e6
    assert link["counters"]["events"]["flow_protected"] == 20 + admitted
    assert_gets(flows["flood"], left / admitted, 7)
    assert_gets(flows["bulk"], 8 * left / admitted, 7, frames=8 * 2)
    # One full frame, and a packet of each other call.
    assert_goes_first(flows["calls"], 1 + 19 * 238 / 1538, 100e6)
    assert flows["late"]["delivered_packets"] == 0


def test_the_demos_flows_wait_under_defer_and_late_calls_pass(demo):
    flows, link = demo('admission = { mode = "defer", min_fair_rate = "5mbit" }')
    # A twentieth is kept for those who wait, and a place is 110% of the floor.
    places = (0.95 * 100e6 - 30 * CALL_BPS) // 5.5e6
    assert waiting(link) == GREEDY_FLOWS - places
    for calls in (flows["calls"], flows["late"]):
        assert_goes_first(calls, 1 + 29 * 238 / 1538, 100e6)
