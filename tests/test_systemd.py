"""What weir tells systemd, heard on a socket of the test's own, and the unit's limits."""

import ctypes
import os
import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from conftest import WEIR, need, need_tools
from weirlab.appliance import CHECKOUT, Appliance
from weirlab.wire import SERVER_ADDRESS, Wire

UNIT = (CHECKOUT / "configs/weir.service").read_text()
IDLE = """
    dpdk = { hugepages = false, idle = "sleep" }
    ports = { a.device = "net_null0,no-rx=1", b.device = "net_null1,no-rx=1" }
    links.one = { from = "a", to = "b" }
"""
PTRACE_SEIZE, PTRACE_INTERRUPT, PTRACE_DETACH, WAIT_FOR_THREADS = 0x4206, 0x4207, 17, 0x40000000


def setting(key):
    return re.search(f"^{key}=(.*)", UNIT, re.M)[1]


@pytest.fixture
def manager(folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(folder / "notify"))
        yield listener


def supervised(folder):
    environment = ["env", f"NOTIFY_SOCKET={folder}/notify", "WATCHDOG_USEC=400000"]
    return Appliance(WEIR, folder, IDLE, environment)


def hear(manager, seconds=20):
    """The first line of the next message."""
    manager.settimeout(seconds)
    return manager.recv(4096).decode().split("\n")[0]


def news(manager):
    return next(line for _ in range(200) if (line := hear(manager)) != "WATCHDOG=1")


def test_it_reports_being_ready_reloading_and_stopping(folder, manager):
    with supervised(folder) as weir:
        assert hear(manager) == "READY=1"
        assert weir.ask("status")["reloads"] == 0
        for config in [IDLE, "broken ="]:
            weir.configure(config)
            weir.process.send_signal(signal.SIGHUP)
            assert [news(manager), news(manager)] == ["RELOADING=1", "READY=1"]
        assert weir.command("reload").returncode == 1
        weir.process.terminate()
        assert news(manager) == "STOPPING=1"
        assert weir.wait_for_end() == 0


def test_the_watchdog_is_fed_only_while_the_packet_core_turns(folder, manager):
    ptrace = ctypes.CDLL(None).ptrace
    with supervised(folder) as weir:
        assert [hear(manager) for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
        threads = Path(f"/proc/{weir.process.pid}/task").iterdir()
        [core] = [int(one.name) for one in threads if "worker" in (one / "comm").read_text()]
        need(ptrace(PTRACE_SEIZE, core, None, None) == 0, "ptrace, to stop one thread")
        try:
            ptrace(PTRACE_INTERRUPT, core, None, None)
            os.waitpid(core, WAIT_FOR_THREADS)
            # Those that are on their way cannot be more than the socket holds.
            with pytest.raises(TimeoutError):
                for _ in range(12):
                    hear(manager, 1)
        finally:
            ptrace(PTRACE_DETACH, core, None, None)
        assert hear(manager) == "WATCHDOG=1"


def test_systemd_accepts_the_unit_and_finds_it_confined(folder):
    need_tools("systemd-analyze")
    unit = folder / "weir.service"
    unit.write_text(UNIT.replace("/usr/bin/weir", str(WEIR)))
    done = subprocess.run(
        ["systemd-analyze", "verify", "--man=no", unit], capture_output=True, text=True
    )
    assert done.returncode == 0 and "weir.service" not in done.stderr
    # Below 5 of 10 is what systemd calls OK; a unit without limits scores 9.6.
    subprocess.run(
        ["systemd-analyze", "security", "--offline=yes", "--threshold=49", unit], check=True
    )


def system_calls(group):
    listing = subprocess.check_output(["systemd-analyze", "syscall-filter", group], text=True)
    names = re.findall(r"^ +([@\w-]+)$", listing, re.M)
    return set().union(*(system_calls(name) if name[0] == "@" else {name} for name in names))


def test_the_units_capabilities_and_system_calls_are_enough_for_kernel_ports(namespaces, folder):
    need_tools("setpriv", "strace", "systemd-analyze")
    kept = [f"+{name[4:].lower()}" for name in setting("CapabilityBoundingSet").split()]
    limits = ["setpriv", "--no-new-privs", "--bounding-set=" + ",".join(["-all", *kept])]
    tracer = ["strace", "-D", "-f", "-qq", "-o", str(folder / "calls")]
    # Without root's other capabilities, the checkout may be out of reach.
    program = shutil.copy(WEIR, folder)
    with Wire() as wire:
        config = wire.config(dpdk='idle = "sleep"')
        with Appliance(program, folder, config, tracer + limits) as weir:
            wire.client.run("ping", "-c", "1", "-w", "20", SERVER_ADDRESS)
            assert weir.ask("reload") and weir.metrics().total("weir_link_sent_packets_total") > 1
    calls = (folder / "calls").read_text().split(f'execve("{program}"')[1]
    used = set(re.findall(r"^\d+ +(\w+)\(", calls, re.M))
    assert "sendto" in used and used - system_calls(setting("SystemCallFilter")) <= {"iopl"}
    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", calls))
    assert "AF_PACKET" in families and families <= set(setting("RestrictAddressFamilies").split())
    assert "PROT_WRITE|PROT_EXEC" not in calls
