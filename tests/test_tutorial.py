"""Runs the commands of docs/tutorial.md as they are written, and checks what they print.

Nothing here depends on the machine's speed: a slow one can only fall further below a plan.
"""

import os
import re
import subprocess

from conftest import WEIR, need_tools
from weirlab.appliance import CHECKOUT

# The tutorial uses fixed names, the default metrics port and the default control socket, so it gets
# a network and a /run of its own. Its shell is the first process of a PID namespace: when that
# ends, for whatever reason, the kernel ends all that it started and frees the namespaces.
ISOLATE = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
PREPARE = """
mount -t tmpfs tmpfs /run
mount -t sysfs sysfs /sys
# With a /run of its own, weir would take another weir's huge pages for its own leftovers.
umount --all --lazy --types hugetlbfs
ip link set lo up
trap 'cat ~/weir-tutorial/weir.log 2>/dev/null || true' EXIT
"""
LIST_LEFTOVERS = "ip netns list; ip -brief link show type veth; ls -A ~"


def steps():
    """The shell commands under each numbered heading, by its title."""
    page = (CHECKOUT / "docs/tutorial.md").read_text()
    sections = re.findall(r"^## \d+\. (.*?)\n(.*?)(?=^## |\Z)", page, re.M | re.S)
    return {
        title: "".join(re.findall(r"^```sh\n(.*?)^```$", text, re.M | re.S))
        for title, text in sections
    }


def run_in_one_shell(commands, folder):
    """What each step printed, by its title. The first command that fails ends the run."""
    programs, home = folder / "bin", folder / "home"
    programs.mkdir()
    home.mkdir()
    (programs / "weir").symlink_to(WEIR)
    script = PREPARE + "".join(f"echo '@@ {title}'\n{text}\n" for title, text in commands.items())
    done = subprocess.run(
        [*ISOLATE, "bash", "-ec", script],
        env={"PATH": f"{programs}:{os.environ['PATH']}", "HOME": str(home)},
        cwd=home,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=240,
    )
    print(done.stdout)
    assert done.returncode == 0
    return dict(re.findall(r"^@@ (.*?)\n(.*?)(?=^@@ |\Z)", done.stdout, re.M | re.S))


def find(pattern, output):
    match = re.search(pattern, output, re.M)
    assert match, f"nothing like {pattern!r} in:\n{output}"
    return match.groups()


def received(output):
    """Seconds and Mbit/s, by iperf3's receiver, whose clock starts before any data is sent."""
    return map(float, find(r"-([\d.]+) +sec .* ([\d.]+) Mbits/sec +receiver", output))


def plan(output):
    return find(r"^plan +(\d+) Mbit/s +(\d+) Mbit/s", output)


def test_the_tutorial_shapes_a_subscriber(namespaces, folder):
    need_tools("unshare", "ss")
    commands = steps()
    del commands["Build weir"]
    printed = run_in_one_shell(commands | {"Leftovers": LIST_LEFTOVERS}, folder)

    assert "is valid: 2 ports, 2 links, 2 subscribers" in printed["Describe it to weir"]
    for link in ["download", "upload"]:
        find(rf"^{link} +received [1-9]", printed["Start weir"])

    seconds, mbps = received(printed["Measure the plan"])
    assert mbps <= 20

    busy = printed["Look at a busy subscriber"]
    assert plan(busy) == ("20", "5")
    amount, prefix = find(r"^sent +([\d.]+) ([kM]?)B", busy)
    counted_bytes = float(amount) * {"": 1, "k": 1e3, "M": 1e6}[prefix]
    assert counted_bytes > mbps * 1e6 / 8 * seconds

    assert "reloaded: 2 subscribers" in printed["Change the plan"]
    _, mbps = received(printed["Change the plan"])
    assert mbps <= 50

    mistake = printed["Make a mistake"]
    assert "ShapedDevices.csv:4" in mistake and "reloaded: 3 subscribers" in mistake
    assert plan(mistake) == ("20", "5")

    assert printed["Leftovers"] == ""
