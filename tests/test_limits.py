"""Files past a stated size or depth are refused, with the limit, in little time and memory."""

import os
import resource
import struct

import pytest

from conftest import weir
from weirlab.frames import write_pcap
from weirlab.subscribers import HEADER, TABLE, row, write_files

CONFIG = f"""
ports = {{ wan.device = "net_null0", lan.device = "net_null1" }}
links.download = {{ from = "wan", to = "lan", rate = "1gbit" }}
{TABLE}
"""
FILES = ["weir.toml", "ShapedDevices.csv", "network.json"]


@pytest.fixture
def config(folder):
    write_files(folder, [row("anna", "192.0.2.1", 50)], {})
    (folder / "weir.toml").write_text(CONFIG)
    return folder / "weir.toml"


def on_a_short_leash():
    """The kernel ends a run that takes in the whole of a huge file."""
    resource.setrlimit(resource.RLIMIT_CPU, (5, 5))
    resource.setrlimit(resource.RLIMIT_DATA, (200 << 20, 200 << 20))


def assert_refused(words, *parts):
    done = weir(*words, preexec_fn=on_a_short_leash)
    assert done.returncode == 1, done.stderr[:1000]
    assert all(part in done.stderr for part in parts), done.stderr[:1000]
    assert len(done.stderr) < 10_000


@pytest.mark.parametrize(("name", "mebibytes"), [*zip(FILES, [16, 256, 256], strict=True)])
def test_a_file_past_its_size(config, name, mebibytes):
    for size in [(mebibytes << 20) + 1, 1 << 40]:
        os.truncate(config.with_name(name), size)
        assert_refused(["check", config], name, f"limit of {mebibytes} MiB")


@pytest.mark.parametrize("name", FILES)
def test_a_file_without_an_end(config, name):
    path = config.with_name(name)
    for make in [os.mkfifo, lambda path: path.symlink_to("/dev/zero")]:
        path.unlink()
        make(path)
        assert_refused(["check", config], name, "regular file")


def nested_sites(levels):
    site = '{{"s{}": {{"downloadBandwidthMbps": 1, "uploadBandwidthMbps": 1, "children": '
    return "".join(map(site.format, range(levels))) + "{}" + "}}" * levels


TOO_MUCH = {
    "arrays": ("weir.toml", lambda: "a = " + "[" * 10**6, "line 1"),
    "tables": ("weir.toml", lambda: "a = " + "{a=" * 10**5, "line 1"),
    "dotted keys": ("weir.toml", lambda: "a." * 10**5 + "a = 1", "recursion"),
    "33 levels": ("network.json", lambda: nested_sites(33), "32"),
    "50,000 levels": ("network.json", lambda: nested_sites(50_000), "limit of 32 levels"),
    "brackets": ("network.json", lambda: '{"a": ' + "[" * 10**6, "network.json"),
    "a long row": ("ShapedDevices.csv", lambda: f"{HEADER}\n{',' * (8 << 20)}\n", "1 MiB"),
    "no header": ("ShapedDevices.csv", lambda: "a,b\n" * 10**6, "header"),
}


@pytest.mark.parametrize("case", TOO_MUCH)
def test_a_file_too_deep_or_wide(config, case):
    name, text, part = TOO_MUCH[case]
    config.with_name(name).write_text(text())
    # Otherwise a long row is only skipped.
    flags = ["--strict"] if case == "a long row" else []
    assert_refused(["check", config, *flags], name, part)


def test_32_levels_are_not_too_deep(config):
    config.with_name("network.json").write_text(nested_sites(32))
    assert "32 sites" in weir("check", config).stdout


def test_a_capture_that_claims_a_huge_packet(config, folder):
    capture = write_pcap(folder / "in.pcap", [])
    with capture.open("ab") as out:
        out.write(struct.pack("<IIII", 0, 0, 1 << 31, 1 << 31))
        out.truncate(1 << 32)
    words = ["replay", config, "--link", "download", "--input", capture, "--output", folder / "o"]
    assert_refused(words, "in.pcap: packet 1", "limit of 1048576")
