//! Keeps the two tables of docs/cards.md in step with the table of drivers.

use super::Quirk::{self, *};
use super::{DRIVERS, Driver};

const PAGE: &str = include_str!("../../../../../docs/cards.md");

/// What the driver does, and what weir does about it. `None` for those that have advice instead.
fn remedy(quirk: Quirk) -> Option<&'static str> {
    Some(match quirk {
        KeepsKernelDriver(_) | NeedsDdpPackage | NeedsTrust | NeedsOpenSwitch
        | NeverPromiscuous | PortsShareAddress | MayKeepLink | XdpSockets => return None,
        FalseStripFlag => {
            "Marks a VLAN tag as stripped though it is still there. | Does not put the tag back."
        }
        NegotiatesPause => {
            "Reports pause frames as off until the link has negotiated them. | Turns them off after every start, whatever is reported."
        }
        DropsInQueueErrors => {
            "Counts the drops of a full receive queue apart. | Adds them to `missed`."
        }
        QueueDropsUncounted => {
            "Does not report the drops of a full receive queue. | Lets that queue hold up the others, so that the loss counts as `missed`."
        }
        RefillsLate => "Never refills a receive ring of 64 descriptors. | Uses at least 128.",
        MtuByCall => {
            "Ignores the MTU in its configuration. | Sets it by a further call. A kernel interface is changed only if `mtu` is given."
        }
        WatchdogNeedsTimers => {
            "Notices a dead device only if DPDK's timers are run. | Runs them once a second."
        }
        LinkByStopping => {
            "Has no call to take its link down. | Stops the port, which powers its transceiver down."
        }
        ChainsUnasked => {
            "Splits a jumbo frame over several buffers though it would fit one. | Has every port accept such frames."
        }
        RssPortsIfNamed => {
            "Hashes the ports of TCP and UDP if those are named at all. | Names only IP, to keep a subscriber on one queue."
        }
        RssByFlowRules => "Hashes one address alone only by flow rules. | Adds those rules.",
        PowerOfTwoQueues => "Needs a power of two of receive queues. | Rounds down.",
        PairedQueues => "Needs as many receive as transmit queues. | Makes them equal.",
        OneQueue => "Lets its peer decide how many queues work. | Uses one.",
        NoMtu => "Carries any frame, whatever MTU it reports. | Does not hold frames to that MTU.",
        UnmapsAtDisconnect => {
            "Unmaps its rings when the peer goes, even during a burst. | Makes it wait for the burst."
        }
        KeepsMbufsAtClose => "Closes with frames still in it. | Empties it first.",
        PrivateMbufs => {
            "Shows packet buffers to no device or other process, unless set to zero-copy. | Without huge pages, starts with a part of the pool, and makes the rest while it forwards."
        }
    })
}

fn short_name(driver: &Driver) -> &str {
    driver.names[0].trim_start_matches("net_")
}

fn assert_has_table(rows: impl Iterator<Item = String>) {
    let rows = String::from_iter(rows.map(|row| format!("| {row} |\n")));
    assert!(
        PAGE.contains(&format!("---|\n{rows}\n")),
        "docs/cards.md should have these rows:\n{rows}"
    );
}

#[test]
fn the_manual_lists_every_driver_with_its_needs() {
    assert_has_table(DRIVERS.iter().map(|driver| {
        let advice = Vec::from_iter(driver.quirks().filter_map(Quirk::advice)).join(" ");
        format!(
            "{} | {} | {} | {advice}",
            driver.cards,
            short_name(driver),
            driver.tried.describe()
        )
    }));
}

#[test]
fn the_manual_lists_every_quirk_that_weir_deals_with() {
    let mut quirks = Vec::new();
    for quirk in DRIVERS.iter().flat_map(Driver::quirks) {
        assert_ne!(quirk.advice().is_some(), remedy(quirk).is_some(), "{quirk:?}");
        if !quirks.contains(&quirk) {
            quirks.push(quirk);
        }
    }
    assert_has_table(quirks.into_iter().filter_map(|quirk| {
        let drivers = Vec::from_iter(Driver::all_with(quirk).map(short_name)).join(", ");
        Some(format!("{drivers} | {}", remedy(quirk)?))
    }));
}
