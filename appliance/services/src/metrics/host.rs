//! The metrics of ports, cores, the pool, the subscriber tables, reloads and the two processes.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use weir_protocol::control::{PortStatus, ServicesStatus};
use weir_protocol::services::{PortFigures, Scrape};

use super::Families;

pub(super) fn collect(scrape: &Scrape, families: &mut Families) {
    let status = &scrape.status;
    status.ports.iter().zip(&scrape.ports).for_each(|(port, more)| add_port(port, more, families));
    status.services.iter().for_each(|services| add_services(services, families));
    for load in &status.cores {
        let labels = [("core", &*load.cpu.to_string())];
        let help = "Time spent moving packets, and not polling in vain.";
        families.add("weir_core_busy_seconds_total", help, &labels, load.busy_seconds);
        families.add(
            "weir_core_busy_ratio",
            "The busy part of the last second.",
            &labels,
            load.busy_ratio,
        );
    }

    for (result, count) in [("success", status.reloads), ("failure", status.failed_reloads)] {
        families.add("weir_reloads_total", "Reloads.", &[("result", result)], count as f64);
    }
    let labels = [("version", status.release.as_str())];
    families.add("weir_build_info", "The release that is running.", &labels, 1.0);
    let mut add = |name, help, value| families.add(name, help, &[], value);
    add("weir_pool_mbufs", "Packet buffers in all.", status.mbufs.into());
    add("weir_pool_free_mbufs", "Packet buffers that are free.", status.free_mbufs.into());
    add(
        "weir_last_reload_successful",
        "0 if the latest reload failed.",
        status.last_reload_error.is_none().into(),
    );
    add(
        "weir_configuration_loaded_timestamp_seconds",
        "When the configuration in force was loaded.",
        timestamp(scrape.configuration_loaded),
    );
    add("weir_subscribers", "Subscribers in force.", status.subscribers as f64);
    add(
        "weir_subscribers_bad_rows",
        "Rows and nodes of the files in force that were skipped, or used only in part.",
        status.bad_rows as f64,
    );
    add("weir_sites", "Sites in force.", status.sites as f64);
    add("weir_prefixes", "Subscribers' addresses and prefixes in force.", scrape.prefixes as f64);
    add("process_start_time_seconds", "When weir began to forward.", timestamp(scrape.started));
    if let Some(bytes) = resident_bytes(scrape.forwarder_pid) {
        add(
            "process_resident_memory_bytes",
            "The forwarder's memory, without DPDK's huge pages.",
            bytes,
        );
    }
    add(
        "weir_subscribers_from_last_good",
        "1 if the subscriber files are broken and their last good copy is in force.",
        status.subscribers_from_last_good.into(),
    );
}

fn add_services(services: &ServicesStatus, families: &mut Families) {
    let mut add =
        |name, help, value| families.add(&format!("weir_services_{name}"), help, &[], value);
    add(
        "restarts_total",
        "Times that the services process was replaced.",
        services.restarts as f64,
    );
    add(
        "down_seconds_total",
        "Time for which it was gone or gave no answer.",
        services.down_seconds,
    );
    add(
        "holding_routes",
        "1 while routes that an ended process had learnt are in force.",
        services.holds_routes.into(),
    );
    if let Some(bytes) = resident_bytes(std::process::id()) {
        add("resident_memory_bytes", "The memory of the services process.", bytes);
    }
}

fn timestamp(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

fn resident_bytes(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(1024.0 * kibibytes.trim().parse::<f64>().ok()?)
}

fn add_port(port: &PortStatus, more: &PortFigures, families: &mut Families) {
    let labels = [("port", port.name.as_str())];
    let mut add = |name, help, value: u64| {
        families.add(&format!("weir_port_{name}"), help, &labels, value as f64)
    };
    add("up", "1 if the port has a link.", port.up.into());
    if let Some(speed) = more.speed_bps {
        add("speed_bytes_per_second", "The speed that the port reports.", speed / 8);
    }
    add("received_packets_total", "Packets received.", port.received_packets);
    add("sent_packets_total", "Packets sent.", port.sent_packets);
    add(
        "missed_packets_total",
        "Packets lost because weir did not fetch them in time.",
        port.missed_packets,
    );
    add(
        "unclaimed_packets_total",
        "Packets dropped because no link takes their VLAN.",
        port.unclaimed_packets,
    );
    add("receive_errors_total", "Damaged or oversized frames received.", port.receive_errors);
    add(
        "transmit_errors_total",
        "Frames that the port took and failed to send.",
        port.transmit_errors,
    );
    add(
        "allocation_failures_total",
        "Times that the port found the pool empty.",
        more.allocation_failures,
    );
}
