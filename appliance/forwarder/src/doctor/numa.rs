//! Whether the NICs and the packet cores are on one NUMA node.

use super::finding::{Finding, Verdict};
use super::subject::Subject;
use super::sysfs::{NODES, as_list, list};
use crate::dpdk::device;

const CHECK: &str = "numa";

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let nodes = list(format!("{NODES}/online")).len();
    if nodes < 2 {
        return vec![Verdict::Ok.on(CHECK, "there is one node")];
    }
    let Some(home) = subject.numa_node() else {
        return vec![
            Verdict::Ok.on(CHECK, format!("there are {nodes} nodes, and no port is tied to one")),
        ];
    };
    let mut findings = Vec::from_iter(subject.ports().filter_map(|(port, device)| {
        let node = device::numa_node(device).filter(|&node| node != home)?;
        let summary = format!(
            "port {port} is on node {node} and weir's memory on node {home}; use NICs of one node"
        );
        Some(Verdict::Warning.on(CHECK, summary).mend("grep . /sys/bus/pci/devices/*/numa_node"))
    }));
    let near = list(format!("{NODES}/node{home}/cpulist"));
    let far = Vec::from_iter(subject.cpus.iter().copied().filter(|cpu| !near.contains(cpu)));
    if far.is_empty() {
        findings.push(
            Verdict::Ok.on(CHECK, format!("the packet cores are on node {home}, with the NIC")),
        );
    } else {
        let better = &near[near.len().saturating_sub(subject.cpus.len())..];
        let (far, near) = (as_list(&far), as_list(&near));
        let summary =
            format!("the NIC is on node {home}, whose CPUs are {near}, but weir uses {far}");
        findings.push(
            Verdict::Warning.on(CHECK, summary).mend(format!("# under [dpdk]: cores = {better:?}")),
        );
    }
    findings
}
