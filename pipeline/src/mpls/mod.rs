//! A link's label table. It finds the operation for a labelled frame by its top label, and for an
//! IP packet by its class and destination. A frame that has no entry is left alone.
//!
//! Source: RFC 3031's incoming label map and FEC-to-NHLFE map.

mod settings;
mod stack;

use std::collections::{BTreeMap, HashMap, HashSet};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

pub(crate) use settings::{LabelSettings, MplsSettings};
use stack::{Entry, IMPLICIT_NULL, Operation, Top, Tunnel};

use crate::{
    classify::PrefixTable,
    conditioning::Classes,
    counters::DropReason,
    packet::{Family, Frames, Packet, ether_type, ip},
};

/// An mbuf's headroom holds this many labels, as well as VLAN tags.
const MAX_PUSHED: usize = 16;

const NO_ENTRY: u32 = u32::MAX;

pub(crate) struct LabelTable {
    operations: Vec<Operation>,
    by_label: Vec<u32>,
    /// By destination: for each class, and then for any.
    by_class: Vec<Option<Box<PrefixTable>>>,
    by_prefix: PrefixTable,
    tunnel: Tunnel,
}

/// Leaves out the implicit null label, which is signalled but never sent.
pub(crate) fn without_implicit_null(labels: impl IntoIterator<Item = u32>) -> Box<[u32]> {
    labels.into_iter().filter(|&label| label != IMPLICIT_NULL).collect()
}

impl LabelTable {
    /// `None` if the link switches no labels.
    pub(crate) fn new(
        entries: &[LabelSettings],
        settings: &MplsSettings,
        classes: &Classes,
    ) -> Result<Option<Self>, String> {
        if entries.is_empty() && !settings.from_bgp {
            return if *settings == MplsSettings::default() {
                Ok(None)
            } else {
                Err("`mpls` has no effect without `labels` or `from_bgp`".into())
            };
        }
        let numbers: HashMap<_, usize> =
            classes.all.iter().map(|class| &class.name).zip(0..).collect();
        let (mut operations, mut by_label, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        let mut prefixes = BTreeMap::<Option<usize>, Vec<(IpNet, u32)>>::new();
        for (entry, index) in entries.iter().zip(0..) {
            let error = |cause: &str| format!("entry {} of `labels`: {cause}", index + 1);
            operations.push(operation(entry).map_err(|cause| error(&cause))?);
            let (label, dst) = (entry.incoming.map(|it| it.0 as usize), entry.dst.map(|it| it.0));
            if !seen.insert((label, dst, &entry.class)) {
                return Err(error("an earlier one takes the same frames; remove one"));
            }
            if let Some(label) = label {
                by_label.resize(by_label.len().max(label + 1), NO_ENTRY);
                by_label[label] = index;
                continue;
            }
            let class = entry.class.as_ref().map(|name| {
                let missing = || error(&format!("the link has no class {name:?}"));
                numbers.get(name).copied().ok_or_else(missing)
            });
            let everywhere = vec![Ipv4Net::default().into(), Ipv6Net::default().into()];
            let own = dst.map_or(everywhere, |prefix| vec![prefix]);
            let list = prefixes.entry(class.transpose()?).or_default();
            list.extend(own.into_iter().map(|prefix| (prefix, index)));
        }
        let by_prefix = PrefixTable::new(prefixes.remove(&None).unwrap_or_default());
        let of_class = |class| prefixes.remove(&Some(class)).map(PrefixTable::new).map(Box::new);
        let by_class = (0..classes.all.len()).map(of_class).collect();
        Ok(Some(Self { operations, by_label, by_class, by_prefix, tunnel: Tunnel::new(settings) }))
    }

    /// `routed` gives the labels for a destination that has no entry.
    #[inline]
    pub(crate) fn apply<'a>(
        &'a self,
        packet: &mut Packet,
        routed: impl FnOnce(Family, u128) -> Option<&'a [u32]>,
        frames: &mut impl Frames,
    ) -> Result<(), DropReason> {
        let frame = frames.head(packet.handle);
        match ether_type::after_tags(frame) {
            Some((ether_type::MPLS, at)) => {
                let found = Entry::read(frame, at).and_then(|top| {
                    let index = *self.by_label.get(top.label as usize)?;
                    Some((self.operations.get(index as usize)?, top))
                });
                found.map_or(Ok(()), |found| self.tunnel.switch(found, at, packet, frames))
            }
            Some((_, at)) if at == usize::from(packet.ip_offset) && !stays_on_link(frame, at) => {
                let destination = ip::address(frame, packet.ip_offset, ip::End::Destination);
                let found = destination.and_then(|(family, address)| {
                    let of_class = self.by_class[usize::from(packet.class)].as_deref();
                    let mut tables = of_class.into_iter().chain([&self.by_prefix]);
                    match tables.find_map(|table| table.get(family, address)) {
                        Some(index) => {
                            let Operation { push, tc, .. } = &self.operations[index as usize];
                            Some((&**push, *tc))
                        }
                        None => Some((routed(family, address)?, None)),
                    }
                });
                found.map_or(Ok(()), |found| self.tunnel.enter(found, at, packet, frames))
            }
            _ => Ok(()),
        }
    }
}

/// Broadcast, multicast and neighbour discovery, without which the routers would lose each other.
#[inline]
fn stays_on_link(frame: &[u8], ip: usize) -> bool {
    let is_icmpv6 = frame.get(ip).is_some_and(|first| first >> 4 == 6)
        && frame.get(ip + 6) == Some(&crate::packet::protocol::ICMPV6);
    frame[0] & 1 == 1 || (is_icmpv6 && matches!(frame.get(ip + 40), Some(133..=137)))
}

fn operation(entry: &LabelSettings) -> Result<Operation, String> {
    let top = match entry.swap.map(|label| label.0) {
        Some(IMPLICIT_NULL) => Top::Pop,
        Some(label) => Top::Swap(label),
        None if entry.pop => Top::Pop,
        None => Top::Keep,
    };
    let cause = match (entry.incoming, top) {
        _ if entry.pop && entry.swap.is_some() => "it has both `swap` and `pop`; keep one",
        (None, Top::Swap(_) | Top::Pop) => "`swap` and `pop` need `in`, the label that they act on",
        (_, Top::Keep) if entry.push.is_empty() => "give it `swap`, `push` or `pop`",
        (_, Top::Pop) if !entry.push.is_empty() => "`pop` with `push` is a `swap`; write that",
        (_, Top::Pop) if entry.tc.is_some() => "`pop` leaves no label for `tc`",
        (Some(_), _) if entry.dst.is_some() || entry.class.is_some() => {
            "`dst` and `class` choose among frames without a label, so they rule out `in`; a \
             label chooses a class by the class's `match = { mpls_label = ... }`"
        }
        _ if entry.push.len() > MAX_PUSHED => {
            return Err(format!("`push` has more than {MAX_PUSHED} labels, the limit"));
        }
        _ => {
            let push = without_implicit_null(entry.push.iter().map(|label| label.0));
            return Ok(Operation { top, push, tc: entry.tc.map(|tc| tc.0) });
        }
    };
    Err(cause.into())
}
