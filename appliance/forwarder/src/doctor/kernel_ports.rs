//! Whether each kernel interface shows frames as they were on the wire. It asks `ip` and
//! `ethtool`, which can also see a veth's peer in another namespace.

use std::env;
use std::process::Command;

use serde_json::Value;

use super::finding::{Finding, Verdict, quoted};
use super::subject::Subject;
use crate::dpdk::drivers::{Driver, Quirk};
use crate::dpdk::{device, xdp};

const CHECK: &str = "offloads";

/// As `ethtool -k` lists each, and as `ethtool -K` takes it.
type Offloads = [(&'static str, &'static str)];

const MERGING: &Offloads = &[
    ("generic-receive-offload", "gro"),
    ("large-receive-offload", "lro"),
    ("rx-gro-hw", "rx-gro-hw"),
];
/// A veth hands its peer's frames over as they are, with this work left undone.
const DEFERRING: &Offloads = &[
    ("tx-checksumming", "tx"),
    ("tcp-segmentation-offload", "tso"),
    ("generic-segmentation-offload", "gso"),
];

/// An XDP socket gets frames before they are merged, but never sees a tag that was taken out.
const STRIPPING: &Offloads =
    &[("rx-vlan-offload", "rxvlan"), ("rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse")];
const LEAVING_TAGS_OUT: &Offloads =
    &[("tx-vlan-offload", "txvlan"), ("tx-vlan-stag-hw-insert", "tx-vlan-stag-hw-insert")];

fn output(words: &[&str]) -> Option<String> {
    // An ordinary user's path leaves out sbin.
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or("/usr/bin".into()));
    let done = Command::new(words[0]).args(&words[1..]).env("PATH", path).output().ok()?;
    done.status.success().then(|| String::from_utf8_lossy(&done.stdout).into())
}

fn ip(words: &[&str]) -> Vec<Value> {
    let text = output(&[&["ip", "-json", "-details"], words].concat());
    text.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default()
}

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (index, (port, device)) in subject.ports().enumerate() {
        let Some(name) = device.carrier() else { continue };
        findings.extend(check_port(port, name, Driver::of_virtual(device).has(Quirk::XdpSockets)));
        let rx_queues =
            subject.plan.as_ref().map(|plan| plan.rx_queues(index)).filter(|&count| count > 0);
        findings.extend(rx_queues.and_then(|count| xdp::unpolled_queues(device, count)).map(
            |it| {
                Verdict::Failure
                    .on("interface", format!("port {port}: {}", it.summary))
                    .mend(format!("ethtool {} {} {}", it.option, quoted(name), it.setting))
            },
        ));
    }
    findings.extend(unequal_mtus(subject));
    if findings.is_empty() && subject.config.is_some() {
        findings.push(Verdict::Ok.on(CHECK, "no port is a kernel interface"));
    }
    findings
}

fn check_port(port: &str, name: &str, is_xdp: bool) -> Vec<Finding> {
    let mut findings = Vec::new();
    let link = ip(&["address", "show", "dev", name]).pop().unwrap_or_default();
    if let Err(error) = device::check_interface(name) {
        let error = error.to_string();
        let (cause, _) = error.split_once(": ").unwrap_or((&error, ""));
        let finding = Verdict::Failure.on("interface", format!("port {port}: {cause}"));
        if link["link_type"] != "ether" {
            return vec![finding.mend("ip -brief link  # and choose another")];
        }
        findings.push(finding.mend(format!("ip link set {} up", quoted(name))));
    }
    findings.extend(use_by_the_host(port, name, &link));
    let loses_tags = "keeps VLAN tags apart from their frames, and af_xdp loses them";
    findings.push(match is_xdp {
        true => offloads(port, (None, name), STRIPPING, loses_tags),
        false => {
            offloads(port, (None, name), MERGING, "merges frames into ones too long to forward")
        }
    });
    if link["linkinfo"]["info_kind"] == "veth" {
        let harm = "leaves checksums and segmentation undone, so TCP will not work";
        let peer = peer(&link);
        let peer = peer.as_ref().map(|(namespace, name)| (namespace.as_deref(), name.as_str()));
        let tags =
            peer.filter(|_| is_xdp).map(|peer| offloads(port, peer, LEAVING_TAGS_OUT, loses_tags));
        findings.extend(tags.filter(|finding| finding.verdict != Verdict::Ok));
        findings.push(match peer {
            Some(peer) => offloads(port, peer, DEFERRING, harm),
            None => Verdict::Warning
                .on(
                    CHECK,
                    format!("port {port}: the peer of {name} is out of sight; run this beside it"),
                )
                .mend("ethtool -K PEER tx off tso off gso off"),
        });
    }
    findings
}

/// The host would answer or forward frames that weir forwards too.
fn use_by_the_host(port: &str, name: &str, link: &Value) -> Vec<Finding> {
    let warn = |what| Verdict::Warning.on("interface", format!("port {port}: {name} {what}"));
    let mut addresses = link["addr_info"].as_array().into_iter().flatten();
    let addressed = addresses.any(|address| address["scope"] == "global").then(|| {
        warn("has an address, so the host will answer on it")
            .mend(format!("ip address flush dev {} scope global", quoted(name)))
    });
    let enslaved = link["master"].is_string().then(|| {
        warn("is part of a bridge or a bond, which also takes its frames")
            .mend(format!("ip link set {} nomaster", quoted(name)))
    });
    addressed.into_iter().chain(enslaved).collect()
}

fn unequal_mtus(subject: &Subject) -> Vec<Finding> {
    let mtu = |wanted: &str| {
        let name = subject.ports().find(|(port, _)| *port == wanted)?.1.carrier()?;
        Some((name, ip(&["link", "show", "dev", name]).pop()?["mtu"].as_u64()?))
    };
    // A bond sends no frame that is too long for any one of its members.
    let links = subject.config.iter().flat_map(|config| config.links.values());
    let pairs = links.flat_map(|link| {
        link.ports_in().iter().flat_map(|from| link.ports_out().iter().map(move |to| (from, to)))
    });
    let narrower = pairs.filter_map(|(from, to)| {
        let ((from, wide), (to, narrow)) = mtu(from).zip(mtu(to))?;
        let summary =
            format!("{to} has an MTU of {narrow}, and cannot send all that {from} takes in");
        (narrow < wide).then(|| {
            Verdict::Warning
                .on("interface", summary)
                .mend(format!("ip link set {} mtu {wide}", quoted(to)))
        })
    });
    narrower.collect()
}

/// Its namespace, if that is another, and its name.
fn peer(veth: &Value) -> Option<(Option<String>, String)> {
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let Some(id) = veth.get("link_netnsid") else { return Some((None, text(&veth["link"])?)) };
    let namespace =
        text(&ip(&["netns", "list-id"]).iter().find(|one| one["nsid"] == *id)?["name"])?;
    let links = ip(&["-netns", &namespace, "link"]);
    let peer = links.iter().find(|link| link["ifindex"] == veth["link_index"])?;
    Some((Some(namespace), text(&peer["ifname"])?))
}

fn offloads(
    port: &str,
    (namespace, name): (Option<&str>, &str),
    harmful: &Offloads,
    harm: &str,
) -> Finding {
    let enter = namespace.map_or(vec![], |namespace| vec!["ip", "netns", "exec", namespace]);
    let who = format!(
        "port {port}: {name}{}",
        namespace.map(|own| format!(" in {own}")).unwrap_or_default()
    );
    let Some(listing) = output(&[&enter[..], &["ethtool", "-k", name]].concat()) else {
        return Verdict::Warning
            .on(CHECK, format!("{who} cannot be checked without ethtool"))
            .mend("apt install ethtool");
    };
    let is_on = |feature| listing.lines().any(|line| line.starts_with(&format!("{feature}: on")));
    let on = harmful.iter().filter(|(feature, _)| is_on(feature));
    let changes = Vec::from_iter(on.flat_map(|&(_, flag)| [flag, "off"]));
    if changes.is_empty() {
        return Verdict::Ok.on(CHECK, format!("{who} leaves frames whole"));
    }
    let words = [&enter[..], &["ethtool", "-K", name], &changes].concat();
    Verdict::Failure
        .on(CHECK, format!("{who} {harm}"))
        .mend(Vec::from_iter(words.into_iter().map(quoted)).join(" "))
}
