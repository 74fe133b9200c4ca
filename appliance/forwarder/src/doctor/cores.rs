//! Whether the packet cores are there, and are left to weir alone.

use super::finding::{Finding, Verdict};
use super::subject::Subject;
use super::sysfs::{CPUS, as_list, list, text};
use crate::dpdk::allowed_cpus;

const CHECK: &str = "isolation";

fn without(cpus: &[usize], others: &[usize]) -> Vec<usize> {
    cpus.iter().copied().filter(|cpu| !others.contains(cpu)).collect()
}

pub(super) fn check(subject: &Subject) -> Vec<Finding> {
    let (online, isolated) = (list(format!("{CPUS}/online")), list(format!("{CPUS}/isolated")));
    let absent = without(&subject.cpus, &online);
    if !absent.is_empty() {
        let (absent, all) = (as_list(&absent), as_list(&online));
        let summary = format!("the configuration names CPU {absent}, and those online are {all}");
        let last = last_of(&online, subject.cpus.len());
        return vec![
            Verdict::Failure.on("cores", summary).mend(format!("# under [dpdk]: cores = {last:?}")),
        ];
    }
    let cpus = match subject.config {
        Some(_) if subject.names_cores() || isolated.is_empty() => subject.cpus.clone(),
        _ if isolated.is_empty() => last_of(&online, 2),
        Some(_) => last_of(&[&[0], &isolated[..]].concat(), subject.cpus.len()),
        None => isolated.clone(),
    };
    let mut findings = vec![isolation(&cpus, &online, &isolated)];
    if subject.config.is_some() && !subject.names_cores() && !cpus.is_empty() {
        let summary = "the configuration names no cores, so weir may not take the isolated ones";
        findings.push(
            Verdict::Warning.on("cores", summary).mend(format!("# under [dpdk]: cores = {cpus:?}")),
        );
    }
    findings.extend(affinity(subject, &online));
    findings.extend(governor(&cpus));
    findings
}

/// The first CPU is left to the kernel.
fn last_of(cpus: &[usize], count: usize) -> Vec<usize> {
    cpus.get(cpus.len().saturating_sub(count).max(1)..).unwrap_or_default().into()
}

/// A core's other hardware threads count as part of it.
fn isolation(cpus: &[usize], online: &[usize], isolated: &[usize]) -> Finding {
    let siblings = |cpu| list(format!("{CPUS}/cpu{cpu}/topology/thread_siblings_list"));
    let whole = Vec::from_iter(cpus.iter().flat_map(siblings).chain(cpus.iter().copied()));
    let (shared, rest) = (without(&whole, isolated), without(online, &whole));
    if rest.is_empty() || cpus.is_empty() {
        let summary = "no core is left for the kernel, so other work will delay packets; use fewer, or a larger host";
        return Verdict::Warning.on(CHECK, summary);
    }
    let (own, rest) = (as_list(&whole), as_list(&rest));
    if shared.is_empty() {
        return Verdict::Ok.on(CHECK, format!("the kernel keeps other work off CPU {own}"));
    }
    let summary = format!("other work may run on CPU {}, and delay packets", as_list(&shared));
    let arguments = format!(
        "isolcpus=managed_irq,domain,{own} nohz_full={own} rcu_nocbs={own} irqaffinity={rest}"
    );
    Verdict::Warning.on(CHECK, summary).mend_at_boot("cores", &arguments)
}

/// Isolated CPUs are not among those that a process starts with.
fn affinity(subject: &Subject, online: &[usize]) -> Option<Finding> {
    let barred = without(&subject.cpus, &allowed_cpus());
    (!barred.is_empty()).then(|| {
        let summary =
            format!("weir.service may use CPU {}, but this shell may not", as_list(&barred));
        let shell = std::os::unix::process::parent_id();
        Verdict::Warning
            .on("cores", summary)
            .mend(format!("taskset -pc {} {shell}", as_list(online)))
    })
}

fn governor(cpus: &[usize]) -> Option<Finding> {
    let file = |cpu| format!("{CPUS}/cpu{cpu}/cpufreq/scaling_governor");
    let saves_power = |&cpu: &usize| !matches!(&*text(file(cpu)), "" | "performance");
    let slow = Vec::from_iter(cpus.iter().copied().filter(saves_power));
    (!slow.is_empty()).then(|| {
        let files = Vec::from_iter(slow.iter().copied().map(file)).join(" ");
        Verdict::Warning
            .on("cores", format!("CPU {} may slow down to save power", as_list(&slow)))
            .mend(format!("echo performance | tee {files}"))
    })
}
