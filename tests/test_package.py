"""The Debian package, made of the program under test and unpacked outside the checkout."""

import os
import re
import subprocess

import pytest

from conftest import WEIR, need_tools, weir
from weirlab.appliance import CHECKOUT, Appliance
from weirlab.wire import run


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    need_tools("dpkg-deb", "dpkg-shlibdeps", "strip")
    folder = tmp_path_factory.mktemp("package")
    script, environment = CHECKOUT / "scripts/package", os.environ | {"WEIR": str(WEIR)}
    package = subprocess.check_output([script, "out"], cwd=folder, env=environment, text=True)
    run("dpkg-deb", "--raw-extract", package.strip(), str(folder / "root"))
    return folder / "root"


def test_it_depends_on_dpdks_drivers_and_keeps_the_operators_configuration(root):
    depends = re.search("^Depends: (.*)", (root / "DEBIAN/control").read_text(), re.M)[1]
    assert all(name in depends for name in ["librte-eal", "allpmds", "librte-mempool-ring"])
    run("dpkg-checkbuilddeps", "-d", depends, "/dev/null")
    assert (root / "DEBIAN/conffiles").read_text() == "/etc/weir/weir.toml\n"
    unit = (root / "lib/systemd/system/weir.service").read_text()
    for path in re.findall(r"/(?:usr|etc/weir)/\S+", unit):
        assert (root / path[1:]).is_file(), path


def test_the_installed_manual_has_all_that_it_links_to(root):
    links = [
        (page, link)
        for page in (root / "usr/share/doc/weir").glob("**/*.md")
        if page.name != "CONTRIBUTING.md"
        for link in re.findall(r"\]\((?!\w+:)([^)#]+)", page.read_text())
    ]
    assert any(link.endswith(".svg") for _, link in links)
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_sample_runs_with_its_subscribers_uncommented(root, folder):
    sample = (root / "etc/weir/weir.toml").read_text()
    assert weir("check", root / "etc/weir/weir.toml").returncode == 0
    host, rest = sample.split("[metrics]")[0], sample[sample.index("[ports.wan]") :]
    config = host.replace("= true", "= false") + re.sub(r"(?m)^# (\[|\w+ =)", r"\1", rest)
    config = re.sub(r"0000:01:00\.(\d)", r"net_null\1", config).replace("9.5gbit", "95mbit")
    for name in ["ShapedDevices.csv", "network.json"]:
        (folder / name).symlink_to(root / "usr/share/weir" / name)
    with Appliance(root / "usr/bin/weir", folder, config, ["env", "-C", "/"]) as running:
        assert (
            running.wait_until("weir_link_sent_packets_total", 100).total("weir_subscribers") == 4
        )


def test_every_command_has_a_man_page_and_completes(root):
    need_tools("man")
    commands = set(re.findall(r"^  ([a-z]+) ", weir("--help").stdout, re.M)) - {"help"}
    pages = root / "usr/share/man/man1"
    assert {re.split("[-.]", page.name)[1] for page in pages.glob("weir-*")} == commands
    for page, words in [("weir", "EXIT STATUS"), ("weir-subscribers-set", "--download")]:
        shown = subprocess.run(
            ["man", "--warnings", "-l", pages / f"{page}.1.gz"], capture_output=True, text=True
        )
        assert words in shown.stdout and shown.stderr == ""
    script = f"""source {root}/usr/share/bash-completion/completions/weir
        COMP_WORDS=(weir flows --su) COMP_CWORD=2; _weir weir --su flows; echo ${{COMPREPLY[@]}}"""
    assert run("bash", "-c", script) == "--subscriber\n"
    for script in ["zsh/vendor-completions/_weir", "fish/vendor_completions.d/weir.fish"]:
        assert all(one in (root / "usr/share" / script).read_text() for one in commands)
