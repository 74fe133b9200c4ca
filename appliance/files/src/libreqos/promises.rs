//! Warns of rows that are sound, but cannot get what they promise.

use std::net::IpAddr;

use weir_pipeline::Rate;

use super::inventory::{Circuit, Limits, Site};
use super::report::{Report, quoted};

/// The lowest ceiling on the way to the link, and the site that has it. `None` is the link.
type Bottleneck<'a> = (u64, Option<&'a Site>);

pub(super) fn check(
    sites: &[Site],
    circuits: &[Circuit],
    link_bps: [Option<u64>; 2],
    report: &mut Report,
) {
    let directions = link_bps.into_iter().zip(["Download", "Upload"]).enumerate();
    let shaped = directions.filter_map(|(direction, (link_bps, title))| {
        let link: Bottleneck = (link_bps?, None);
        let mut bottlenecks: Vec<Bottleneck> = Vec::with_capacity(sites.len());
        for site in sites {
            let above = site.parent.map_or(link, |parent| bottlenecks[parent as usize]);
            let own =
                [site.download, site.upload][direction].max_bps().filter(|&own| own < above.0);
            bottlenecks.push(own.map_or(above, |own| (own, Some(site))));
        }
        Some((direction, title, link, bottlenecks))
    });
    let shaped = Vec::from_iter(shaped);
    for circuit in circuits {
        let causes = shaped.iter().filter_map(|(direction, title, link, bottlenecks)| {
            let bottleneck = circuit.site.map_or(*link, |site| bottlenecks[site as usize]);
            beyond([circuit.download, circuit.upload][*direction], title, bottleneck)
        });
        let unreachable =
            circuit.prefixes.iter().filter(|it| is_nobodys(it.addr(), it.prefix_len()));
        let causes =
            Vec::from_iter(causes.chain(
                unreachable.map(|it| format!("no subscriber's traffic has the address {it}")),
            ));
        if !causes.is_empty() {
            let id = quoted(&circuit.id);
            report.warn(
                circuit.line,
                format_args!("circuit {id} cannot get what it is promised: {}", causes.join("; ")),
            );
        }
    }
}

fn beyond(limits: Limits, title: &str, (ceiling, site): Bottleneck) -> Option<String> {
    let (which, promised) = [("Min", limits.min_bps), ("Max", limits.max_bps()?)]
        .into_iter()
        .find(|&(_, rate)| rate > ceiling)?;
    let place = site.map_or("the link".into(), |site| format!("site {}", quoted(&site.name)));
    Some(format!("{title} {which} is {}, and {place} has {}", Rate(promised), Rate(ceiling)))
}

/// What billing systems write for "none", and groups. A default route is a real catch-all.
fn is_nobodys(address: IpAddr, length: u8) -> bool {
    address.is_multicast() || address.is_loopback() || address.is_unspecified() && length > 0
}
