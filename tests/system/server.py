"""An operator's server: a fresh Debian with systemd in QEMU, with a host on each side of weir.

    namespace upstream --- wan [ weir ] lan --- namespace home

tests/system/run makes its disk, which a boot leaves unchanged. It has no way out to any network.
Its clock counts instructions, so a busy machine cannot make its watchdogs and timeouts fire.
"""

import base64
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

PORTS = {"wan": "0000:00:08.0", "lan": "0000:00:09.0"}
# The second is that of subscriber 1001 in the sample files.
UPSTREAM, HOME = "192.0.2.1", "192.0.2.10"
PING = f"ip netns exec upstream ping -c 1 -W 1 {HOME} >/dev/null"
CONFIG = "/etc/weir/weir.toml"
# Without mitigations and random addresses, QEMU can reuse far more of the code that it translates.
# Without fine timers, an idle weir wakes 250 times a second and not 10,000.
KERNEL_OPTIONS = """root=/dev/vda rw console=ttyS0 quiet panic=-1 no_timer_check mitigations=off
    norandmaps highres=off intel_iommu=on iommu=pt net.ifnames=0
    systemd.wants=agent.service systemd.mask=getty.target"""
SET_UP = f"""
    mount -t 9p -o trans=virtio,ro,msize=512000 packages /media
    name() {{ ip link set $(basename $(find /sys/bus/pci/devices/$1/ -name 'eth?')) name $2; }}
    host() {{
        name $1 $2; ip netns add $2; ip link set $2 netns $2
        ip -n $2 address add $3/24 dev $2; ip -n $2 link set $2 up
    }}
    rm /etc/apt/sources.list
    udevadm settle
    name {PORTS["wan"]} wan; host 0000:00:0a.0 upstream {UPSTREAM}
    name {PORTS["lan"]} lan; host 0000:00:0b.0 home {HOME}
"""
# Only so that a guest that has hung does not hold the tests up for ever.
SILENCE_SECONDS = 1800


def polling(condition: str) -> str:
    """A script that waits for a condition, for up to a minute of the guest's time."""
    return f"until {condition}; do [ $SECONDS -lt 60 ]; sleep 0.5; done"


class Server(ExitStack):
    """`with` boots it. `packages` appear in its /media under their keys."""

    def __init__(self, packages: dict[str, str], iommu: bool) -> None:
        super().__init__()
        self.packages, self.iommu = packages, iommu

    def __enter__(self) -> Self:
        try:
            self._boot()
            self.run(SET_UP)
        except BaseException:
            self.close()
            raise
        return self

    def _boot(self) -> None:
        image = os.environ["GUEST"]
        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="weir-")))
        for name, package in self.packages.items():
            shutil.copy(package, folder / name)
        ours, theirs = socket.socketpair()
        ours.settimeout(SILENCE_SECONDS)
        self.console, self.agent = folder / "console", self.enter_context(ours.makefile("rw"))
        line = f"""qemu-system-x86_64 -nodefaults -display none -no-reboot
            -M q35 -accel tcg -icount shift=2 -cpu Westmere -m 2048
            {"-device intel-iommu,intremap=on,aw-bits=48" if self.iommu else ""}
            -serial file:{self.console}
            -chardev socket,id=agent,fd={theirs.fileno()} -serial chardev:agent
            -drive file={image}/disk,format=raw,if=virtio,snapshot=on
            -virtfs local,security_model=none,mount_tag=packages,path={folder},readonly=on
            -kernel {image}/vmlinuz -initrd {image}/initrd.img"""
        for slot, model in enumerate(["e1000e"] * 2 + ["virtio-net-pci"] * 2, 8):
            line += f" -netdev hubport,id=nic{slot},hubid={slot % 2}"
            line += f" -device {model},netdev=nic{slot},addr={slot:x},romfile="
        command = [*line.split(), "-append", " ".join(KERNEL_OPTIONS.split())]
        with ours, theirs:
            qemu = self.enter_context(subprocess.Popen(command, pass_fds=[theirs.fileno()]))
        self.callback(qemu.kill)
        self._answer()

    def _answer(self) -> tuple[int, str]:
        try:
            status, _, output = self.agent.readline().partition(" ")
            return int(status), base64.b64decode(output).decode(errors="replace")
        except (OSError, ValueError) as error:
            raise RuntimeError(f"the guest fell silent:\n{self.console.read_text()}") from error

    def attempt(self, script: str) -> tuple[int, str]:
        """A script's status and output. It ends at the first command that fails.

        pytest shows what this prints after a failure, or at once with `-s`.
        """
        print(time.strftime("%X"), "$", script.strip(), flush=True)
        print(base64.b64encode(script.encode()).decode(), file=self.agent, flush=True)
        status, output = self._answer()
        print(f"{output[-4000:]}[status {status}]")
        return status, output

    def run(self, script: str) -> str:
        """The output of a script, which must succeed."""
        status, output = self.attempt(script)
        if status:
            self.attempt("journalctl -u weir -n 30 -o cat")
            raise RuntimeError(f"{script}\nstatus {status}:\n{output}")
        return output.strip()

    def succeeds(self, script: str) -> bool:
        return self.attempt(script)[0] == 0

    def comes_true(self, condition: str) -> bool:
        return self.succeeds(polling(condition))

    def wait_until(self, condition: str) -> None:
        self.run(polling(condition))

    def write(self, path: str, text: str) -> None:
        encoded = base64.b64encode(text.encode()).decode()
        self.run(f"base64 -d <<<{encoded} | install -D -m 644 /dev/stdin {path}")

    def install(self, package: str) -> str:
        """Answers dpkg's question about a changed configuration with the default, to keep it."""
        return self.run(f"apt-get -y -o Dpkg::Options::=--force-confold install /media/{package}")

    def unit(self, name: str) -> str:
        """A property of weir.service."""
        return self.run(f"systemctl show weir --value -p {name}")

    def ask(self, command: str) -> Any:
        return json.loads(self.run(f"weir {command} --json 2>/dev/null"))

    def log(self) -> str:
        """Since the unit last started."""
        invocation = self.unit("InvocationID")
        return self.run(f"journalctl --sync; journalctl -o cat _SYSTEMD_INVOCATION_ID={invocation}")

    def wait_for_forwarding(self) -> None:
        self.wait_until(PING)

    def follow_the_manual(self) -> None:
        """Fills in the sample configuration, and does what `weir doctor` says of each failure."""
        self.run(rf"""
            cp /usr/share/weir/{{ShapedDevices.csv,network.json}} /etc/weir
            sed -i -e 's/0000:01:00.0/{PORTS["wan"]}/; s/0000:01:00.1/{PORTS["lan"]}/' \
                -e 's/9.5gbit/20mbit/; s/^# cores = .*/idle = "sleep"/' \
                -e '/^# \[subscribers\]/,/^# upload_link/s/^# //' {CONFIG}
            weir check {CONFIG}
        """)
        status, report = self.attempt(f"weir doctor {CONFIG} --json 2>/dev/null")
        assert status == 1, "a fresh server has neither huge pages nor NICs bound to vfio-pci"
        for finding in json.loads(report)["findings"]:
            if finding["verdict"] == "failure":
                self.run("\n".join(finding["commands"]))
        self.run(f"weir doctor {CONFIG}")
