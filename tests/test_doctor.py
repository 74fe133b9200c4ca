"""`weir doctor`, on made-up servers that it sees in place of /sys, and on real veths."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from conftest import WEIR, need, need_tools, weir
from weirlab.wire import Wire, run

WAN, LAN, DISK = "0000:81:00.0", "0000:81:00.1", "0000:81:00.2"
CPUS, NODES, PCI = "devices/system/cpu", "devices/system/node", "bus/pci/devices"
PAGES = "hugepages/hugepages-2048kB"
CONFIG = f"""
    dpdk = {{ cores = [6, 7], hugepages = true, mbufs = 100000 }}
    control.socket = "control.sock"
    ports = {{ wan.device = "{WAN}", lan.device = "{LAN}" }}
    links.download = {{ from = "wan", to = "lan", rate = "1gbit" }}
"""


def pages(total, on_second_node):
    places = {"kernel/mm": total, f"{NODES}/node1": on_second_node}
    counts = ["nr_hugepages", "free_hugepages"]
    return {f"{at}/{PAGES}/{count}": n for at, n in places.items() for count in counts}


# Two nodes of four cores with two threads each. A value that starts with > is a link.
HEALTHY = {
    f"{CPUS}/online": "0-15",
    f"{CPUS}/isolated": "6-7,14-15",
    **{f"{CPUS}/cpu{n}/topology/thread_siblings_list": f"{n},{n + 8}" for n in range(8)},
    f"{CPUS}/cpu6/cpufreq/scaling_governor": "performance",
    f"{NODES}/online": "0-1",
    f"{NODES}/node0/cpulist": "0-3,8-11",
    f"{NODES}/node1/cpulist": "4-7,12-15",
    **pages(1024, 512),
    "kernel/iommu_groups/9/type": "DMA",
    **{
        f"{PCI}/{nic}/{file}": value
        for nic in [WAN, LAN]
        for file, value in [
            ("class", "0x020000"),
            ("vendor", "0x8086"),
            ("device", "0x1572"),
            ("numa_node", 1),
            ("driver", ">vfio-pci"),
            (f"iommu_group/devices/{nic}", ""),
        ]
    },
}


@pytest.fixture
def examine(folder):
    """The findings that are not ok, on a server that differs so from the healthy one."""
    need(os.geteuid() == 0, "root, for a mount namespace")
    need_tools("unshare")

    def examine(changes, config=CONFIG):
        for name, value in (HEALTHY | changes).items():
            path = folder / "sys" / name
            if value is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                text = str(value)
                path.symlink_to(text[1:]) if text.startswith(">") else path.write_text(f"{text}\n")
        (folder / "weir.toml").write_text(config)
        script = 'mount --bind -o ro sys /sys && exec "$@"'
        line = ["unshare", "-m", "sh", "-c", script, "-", WEIR, "doctor", "--json"]
        done = subprocess.run(line + ["weir.toml"] * bool(config), cwd=folder, capture_output=True)
        findings = json.loads(done.stdout)["findings"]
        assert done.returncode == any(one["verdict"] == "failure" for one in findings)
        # These are about the test's own process, and not the made-up server.
        own = ["hugetlbfs is not mounted", "this shell may not", "may lock"]
        return [
            (one["check"], one["verdict"], "\n".join(one["commands"]))
            for one in findings
            if one["verdict"] != "ok" and not any(words in one["summary"] for words in own)
        ]

    return examine


@pytest.mark.parametrize("config", [CONFIG, ""], ids=["configured", "host alone"])
def test_a_healthy_server_passes(examine, config):
    assert examine({}, config) == []


def card(vendor, device, driver="vfio-pci", net=0):
    """The port `lan` as another card, of which the kernel shows `net` interfaces."""
    files = {"vendor": f"{vendor:#06x}", "device": f"{device:#06x}", "driver": f">{driver}"}
    files |= {f"net/eth{n}/type": 1 for n in range(net)}
    return {f"{PCI}/{LAN}/{file}": value for file, value in files.items()}


ISOLATE = "isolcpus=managed_irq,domain,6-7,14-15 nohz_full=6-7,14-15"
SHARED_GROUP = {f"{PCI}/{WAN}/iommu_group/devices/{DISK}": "", f"{PCI}/{DISK}/driver": ">nvme"}
AILMENTS = {
    "no pages": (pages(0, 0), "huge-pages", "failure", f"node1/{PAGES}/nr_hugepages"),
    "far pages": (pages(1024, 0), "huge-pages", "warning", f"node1/{PAGES}/nr_hugepages"),
    "no IOMMU": ({"kernel/iommu_groups/9/type": None}, "iommu", "failure", "iommu=pt"),
    "shared group": (SHARED_GROUP, "iommu", "failure", f"--bind=vfio-pci {DISK}"),
    "kernel driver": ({f"{PCI}/{LAN}/driver": ">ixgbe"}, "driver", "failure", f"=vfio-pci {LAN}"),
    "no driver": ({f"{PCI}/{LAN}/driver": None}, "driver", "failure", f"=vfio-pci {LAN}"),
    "Mellanox": (card(0x15B3, 0x1017), "driver", "failure", f"=mlx5_core {LAN}"),
    "ConnectX-3": (card(0x15B3, 0x1007, net=1), "driver", "failure", f"=mlx4_core {LAN}"),
    "two ports": (card(0x15B3, 0x1007, "mlx4_core", net=2), "card", "failure", ""),
    "unknown card": (card(0x10EC, 0x8139), "card", "warning", "librte-meta-allpmds"),
    "virtual function": (card(0x8086, 0x1889), "card", "warning", ""),
    "split NICs": ({f"{PCI}/{WAN}/numa_node": 0}, "numa", "warning", "numa_node"),
    "far cores": ({f"{NODES}/node1/cpulist": "0-3"}, "numa", "warning", "cores = [2, 3]"),
    "no isolation": ({f"{CPUS}/isolated": ""}, "isolation", "warning", ISOLATE),
    "busy siblings": ({f"{CPUS}/isolated": "6-7"}, "isolation", "warning", ISOLATE),
    "missing core": ({f"{CPUS}/online": "0-3"}, "cores", "failure", "cores = [2, 3]"),
    "governor": (
        {f"{CPUS}/cpu6/cpufreq/scaling_governor": "powersave"},
        "cores",
        "warning",
        "tee /sys/devices/system/cpu/cpu6/",
    ),
}


@pytest.mark.parametrize("ailment", AILMENTS)
def test_one_ailment_gives_one_finding_and_its_command(examine, ailment):
    changes, check, verdict, words = AILMENTS[ailment]
    [(found, said, commands)] = examine(changes)
    assert (found, said) == (check, verdict) and words in commands
    subprocess.run(["sh", "-n", "-c", commands], check=True)


@pytest.mark.parametrize(
    ("changes", "device"),
    [
        (card(0x15B3, 0x1017, "mlx5_core"), LAN),
        (card(0x15B3, 0x1007, "mlx4_core", net=2), f"{LAN},port=1"),
        (card(0x8086, 0x10FB), LAN),
    ],
    ids=["ConnectX-5", "one port of a ConnectX-3", "82599"],
)
def test_a_card_that_has_what_it_needs_passes(examine, changes, device):
    assert examine(changes, CONFIG.replace(LAN, device)) == []


def test_an_e810_needs_its_firmware_file(examine):
    folders = [Path("/lib/firmware", part, "intel/ice/ddp") for part in ("", "updates")]
    is_there = any((folder / "ice.pkg").exists() for folder in folders)
    may_be = any(path for folder in folders for path in folder.glob("ice*.pkg*"))
    found = [(check, verdict) for check, verdict, _ in examine(card(0x8086, 0x159B))]
    assert found == ([] if is_there else [("card", "warning" if may_be else "failure")])


def test_the_pages_that_it_advises_are_those_that_weir_run_asks_for(examine, folder):
    config = CONFIG.replace(WAN, "net_null0").replace(LAN, "net_null1")
    config = config.replace("cores = [6, 7], ", "") + 'metrics.listen = "127.0.0.1:0"'
    advised = int(examine(pages(0, 0), config)[0][2].split()[1])
    script = f"mount --bind sys /sys && exec {WEIR} run weir.toml"
    done = subprocess.run(
        ["unshare", "-m", "sh", "-c", script],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=30,
    )
    needed = int(done.stderr.split(" add ")[1].split()[0])
    assert needed <= advised <= 1.2 * needed


def test_its_commands_mend_kernel_ports_and_it_changes_nothing_itself(namespaces, folder):
    with Wire() as wire:
        (folder / "weir.toml").write_text(wire.config())
        run("ethtool", "-K", wire.server.port, "gro", "on")
        run("ip", "link", "set", wire.client.port, "down")
        wire.client.run("ethtool", "-K", "eth0", "tx", "on")
        first, second = (weir("doctor", folder / "weir.toml", "--json") for _ in range(2))
        assert (first.returncode, first.stdout) == (1, second.stdout)
        failures = [
            one for one in json.loads(first.stdout)["findings"] if one["verdict"] == "failure"
        ]
        commands = [command for one in failures for command in one["commands"]]
        assert sorted(commands) == [
            f"ethtool -K {wire.server.port} gro off",
            f"ip link set {wire.client.port} up",
            f"ip netns exec {wire.client.namespace} ethtool -K eth0 tx off",
        ]
        for command in commands:
            run("sh", "-c", command)
        mended = weir("doctor", folder / "weir.toml")
        assert mended.returncode == 0 and mended.stdout.count("leaves frames whole") == 4


def test_a_kernel_port_that_the_host_uses_or_that_is_too_narrow(wire, folder):
    def commands():
        findings = json.loads(weir("doctor", folder / "weir.toml", "--json").stdout)["findings"]
        return [line for one in findings if one["check"] == "interface" for line in one["commands"]]

    (folder / "weir.toml").write_text(wire.config())
    run("ip", "address", "add", "198.18.200.1/32", "dev", wire.server.port)
    run("ip", "link", "set", wire.server.port, "mtu", "1600")
    assert commands() == [
        f"ip address flush dev {wire.server.port} scope global",
        f"ip link set {wire.client.port} mtu 1600",
    ]
    for command in commands():
        run("sh", "-c", command)
    assert commands() == []
