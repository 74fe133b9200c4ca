"""A QEMU guest with an IOMMU and emulated PCI NICs bound to vfio-pci. It needs no root and no KVM.

The guest boots an installed Debian kernel into the host's own files, which it can only read. Each
NIC's cable ends in a datagram socket here.
"""

import json
import re
import select
import shutil
import socket
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from .appliance import Metrics, install_packages, wait_for
from .wire import run

MODELS = {
    "e1000e": "e1000e,romfile=",
    "virtio": "virtio-net-pci,romfile=,disable-legacy=on,iommu_platform=on",
}
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "vfio_iommu_type1", "vfio-pci")
FIRST_SLOT = 8
# The guest's shell runs each line from the console, and then says how it went.
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done
options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o "$options,ro,cache=loose" host /host
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs dev /host/dev
mount -t tmpfs run /host/run
mkdir /host/dev/hugepages
mount -t hugetlbfs huge /host/dev/hugepages
mount -t 9p -o "$options" folder /host{folder}
ip link set lo up
for nic in {addresses}; do
    echo vfio-pci > /host/sys/bus/pci/devices/$nic/driver_override
    echo $nic > /host/sys/bus/pci/devices/$nic/driver/unbind
    echo $nic > /host/sys/bus/pci/drivers_probe
done
echo "finished 0"
while read -r line; do
    chroot /host /bin/sh -c "cd {folder}; $line" < /host/dev/null > /host{folder}/output 2>&1
    echo "finished $?"
done
"""


def kernels() -> list[str]:
    """The versions of those that have the modules, oldest first."""
    found = Path("/lib/modules").glob("*/kernel/net/9p/9pnet_virtio.ko")
    return [path.parts[-5] for path in sorted(found, key=lambda path: path.stat().st_mtime)]


def install_guest_packages() -> None:
    kernel = [] if kernels() else ["linux-image-amd64"]
    install_packages("busybox-static", "cpio", "kmod", "qemu-system-x86", *kernel)


def installed_kernel() -> str:
    if not (versions := kernels()):
        raise RuntimeError("no kernel for the guest: install linux-image-amd64")
    return versions[-1]


class Guest(ExitStack):
    """`nics` gives each NIC's model by its name. `folder` is the only one that both can write.

    A model may be followed by QEMU's options for it, as in "virtio,host_mtu=1500".
    Its kernel cannot load modules on demand, so `modules` names any others that are needed.
    """

    def __init__(
        self, folder: Path, nics: Mapping[str, str], cpus: int = 1, modules: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.folder, self.nics, self.cpus = folder, nics, cpus
        self.modules = (*MODULES, *modules)
        self.addresses = {name: f"0000:00:{FIRST_SLOT + n:02x}.0" for n, name in enumerate(nics)}
        self.cables: dict[str, socket.socket] = {}

    def __enter__(self) -> Self:
        try:
            self._boot()
        except BaseException:
            self.close()
            raise
        return self

    def _build_initramfs(self, kernel: str) -> Path:
        root = self.folder / "initramfs"
        for name in ("bin", "host", "modules"):
            (root / name).mkdir(parents=True)
        shutil.copy("/bin/busybox", root / "bin")
        needed = run("/sbin/modprobe", "-S", kernel, "--show-depends", "-a", *self.modules)
        for order, module in enumerate(dict.fromkeys(re.findall(r"insmod (\S+)", needed))):
            shutil.copy(module, root / f"modules/{order:02}.ko")
        addresses = " ".join(self.addresses.values())
        (root / "init").write_text(INIT.format(folder=self.folder, addresses=addresses))
        (root / "init").chmod(0o755)
        pack = "find . | cpio --quiet -o -H newc > ../initramfs.cpio"
        subprocess.run(pack, shell=True, cwd=root, check=True)
        return self.folder / "initramfs.cpio"

    def _boot(self) -> None:
        kernel, theirs = installed_kernel(), []

        def connect(kind: int) -> socket.socket:
            ends = [self.enter_context(end) for end in socket.socketpair(type=kind)]
            ends[0].settimeout(30)
            theirs.append(ends[1].fileno())
            return ends[0]

        self.monitor = connect(socket.SOCK_STREAM).makefile("rw")
        share = "local,security_model=none,multidevs=remap"
        line = f"""qemu-system-x86_64 -nodefaults -display none -no-reboot -serial stdio
            -M q35 -accel tcg -cpu Westmere -m 1536 -device intel-iommu,intremap=on,aw-bits=48
            -smp {self.cpus}
            -chardev socket,id=monitor,fd={theirs[-1]} -mon monitor,mode=control
            -virtfs {share},mount_tag=host,path=/,readonly=on
            -virtfs {share},mount_tag=folder,path={self.folder}
            -kernel /boot/vmlinuz-{kernel} -initrd {self._build_initramfs(kernel)}"""
        for slot, (name, nic) in enumerate(self.nics.items(), FIRST_SLOT):
            model, comma, options = nic.partition(",")
            self.cables[name] = connect(socket.SOCK_DGRAM)
            line += f" -netdev dgram,id={name}-cable,local.type=fd,local.str={theirs[-1]}"
            line += f" -device {MODELS[model]}{comma}{options}"
            line += f",id={name},netdev={name}-cable,addr={slot:x}"
        # On a busy host, the guest's check of its timer fails for no reason.
        options = "console=ttyS0 quiet panic=-1 no_timer_check intel_iommu=on hugepages=384"
        options += " iomem=relaxed"
        self.qemu = subprocess.Popen(
            [*line.split(), "-append", options],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=theirs,
            bufsize=0,
        )
        self.enter_context(self.qemu)
        self.callback(self.qemu.kill)
        self._finish()
        self._ask_qemu("qmp_capabilities")

    def _finish(self) -> int:
        console, said = self.qemu.stdout, b""
        assert console
        while not (status := re.search(rb"finished (\d+)\s", said)):
            more = console.read(4096) if select.select([console], [], [], 300)[0] else b""
            if not more:
                raise RuntimeError(f"the guest fell silent after:\n{said.decode(errors='replace')}")
            said += more
        return int(status[1])

    def _ask_qemu(self, command: str, **arguments: object) -> None:
        print(json.dumps({"execute": command, "arguments": arguments}), file=self.monitor)
        self.monitor.flush()
        while "return" not in (reply := json.loads(self.monitor.readline())):
            if "error" in reply:
                raise RuntimeError(f"QEMU refused {command}: {reply}")

    def plug(self, nic: str, plugged: bool) -> None:
        self._ask_qemu("set_link", name=nic, up=plugged)

    def write_byte(self, address: int, value: int) -> None:
        """At a physical address, such as that of a device's register."""
        self.run(f"busybox devmem {address:#x} 8 {value}")

    def run(self, line: str) -> str:
        """The output of a shell command, which must succeed."""
        assert self.qemu.stdin
        self.qemu.stdin.write(f"{line}\n".encode())
        status, output = self._finish(), (self.folder / "output").read_text()
        if status:
            raise RuntimeError(f"{line}: status {status}\n{output}")
        return output


class GuestAppliance:
    """A weir in a guest. `with` starts it, and stops it with every mbuf back in the pool."""

    def __init__(self, guest: Guest, binary: Path, config: str) -> None:
        self.guest, self.binary, self.config = guest, binary, config

    def __enter__(self) -> Self:
        self._end_was_expected = False
        (self.guest.folder / "weir.toml").write_text(self.config)
        (self.guest.folder / "weir.log").write_text("")
        start = f"{self.binary} run weir.toml & echo $! > weir.pid; wait $!; echo ended with $?"
        self.guest.run(f"({start}) >> weir.log 2>&1 &")
        wait_for("weir to start", lambda: re.search("INFO forwarding|ended with", self.log), 300)
        if "ended with" in self.log:
            raise RuntimeError(self.log)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if "ended with" not in self.log:
            self.end("TERM")
            if failure is None and not re.search("the pool full.*\nended with 0", self.log):
                raise RuntimeError(f"weir did not stop cleanly:\n{self.log}")
        elif not self._end_was_expected:
            raise RuntimeError(f"weir ended unasked:\n{self.log}")

    def end(self, name: str) -> None:
        """Sends a running weir the signal of this name, and returns once it has ended."""
        self.guest.run(f"kill -{name} $(cat weir.pid)")
        self.wait_for_end()

    def wait_for_end(self) -> int:
        """The status of a weir that is meant to end."""
        status = wait_for("weir to end", lambda: re.search(r"ended with (\d+)", self.log), 120)
        self._end_was_expected = True
        return int(status[1])

    @property
    def log(self) -> str:
        return (self.guest.folder / "weir.log").read_text()

    def metrics(self) -> Metrics:
        return Metrics(self.guest.run("busybox wget -qO- http://127.0.0.1:9464/metrics"))
