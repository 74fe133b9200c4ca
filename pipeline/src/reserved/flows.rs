//! Finds a packet's reservation, and polices it with a token bucket. A filter's *shape* is the set
//! of fields that it leaves open. There is one look-up for each shape in use at the packet's
//! destination, narrowest first, so the narrowest filter wins.
//!
//! Source: Srinivasan, Suri and Varghese, "Packet Classification using Tuple Space Search".

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use super::service::{GUARANTEED, ServiceClass, ServiceStats, rate_at};
use crate::{
    base::sync::Relaxed,
    classify::PrefixTable,
    meter::{TokenBucket, TokenSource},
    packet::{Family, FlowHasher, FlowId, FlowKey, Packet, Selection, ip},
    units::{Bytes, Nanos, Rate},
};

/// An admitted reservation. A port that is `None`, and an empty list of senders, mean any.
#[derive(Clone, Debug)]
pub struct ReservedFlow {
    pub id: u64,
    pub destination: IpAddr,
    pub protocol: u8,
    pub port: Option<u16>,
    pub senders: Vec<(IpAddr, Option<u16>)>,
    /// 0 for guaranteed service, and otherwise the predictive class.
    pub service: usize,
    /// Both count IP bytes.
    pub rate: Rate,
    pub depth: Bytes,
    /// A shorter packet takes this many tokens: RFC 2211's minimum policed unit.
    pub min_packet: u16,
}

/// The bits of a shape. A lower shape is a narrower filter.
const ANY_SENDER_PORT: usize = 1;
const ANY_SENDER: usize = 2;
const ANY_PORT: usize = 4;

fn masked(mut key: FlowKey, shape: usize) -> FlowKey {
    let open = |field, bits: u32| if shape & field == 0 { 0 } else { bits };
    key.ports &= !(open(ANY_SENDER_PORT, 0xffff_0000) | open(ANY_PORT, 0xffff));
    key.source = if shape & ANY_SENDER == 0 { key.source } else { 0 };
    key
}

struct Policer {
    terms: (Rate, Bytes),
    source: TokenSource,
    bucket: TokenBucket,
}

impl Policer {
    /// A changed reservation keeps the tokens that it had, so that changing it gains nothing.
    fn succeeding(old: Option<&Arc<Self>>, terms: (Rate, Bytes), now: Nanos) -> Arc<Self> {
        let (rate, depth) = terms;
        let (source, bucket) = (TokenSource::new(rate), TokenBucket::new(depth));
        match old {
            Some(old) if old.terms == terms => return Arc::clone(old),
            Some(old) => {
                let (kept, _) = old.bucket.borrow(old.source.accrue(now), depth.0);
                bucket.borrow(source.accrue(now), depth.0 - kept);
            }
            None => {}
        }
        Arc::new(Self { terms, source, bucket })
    }
}

pub(crate) struct Reservation {
    id: u64,
    /// All its senders are one flow to the scheduler.
    pub(crate) flow: FlowId,
    pub(crate) class: ServiceClass,
    policer: Arc<Policer>,
    min_packet: u16,
}

impl Reservation {
    #[inline]
    pub(crate) fn conforms(&self, ip_length: u16, now: Nanos) -> bool {
        let tokens = ip_length.max(self.min_packet);
        self.policer.bucket.spend(self.policer.source.accrue(now), tokens.into())
    }
}

/// One snapshot of a link's reservations, which its ingresses share.
pub struct ReservedFlows {
    hasher: FlowHasher,
    /// For each destination, a bit for each shape that its filters have.
    shapes: PrefixTable,
    /// Sorted. Each is a masked key's hash and its shape, and then the reservation.
    filters: Vec<((FlowId, usize), usize)>,
    reservations: Vec<Reservation>,
}

impl ReservedFlows {
    pub(crate) fn new(
        flows: &[ReservedFlow],
        (previous, now): (Option<&Self>, Nanos),
        hasher: FlowHasher,
        stats: &ServiceStats,
    ) -> Self {
        let old = previous.iter().flat_map(|old| &old.reservations);
        let old: HashMap<_, _> = old.map(|old| (old.id, &old.policer)).collect();
        let (mut shapes, mut filters) = (HashMap::<_, u32>::new(), Vec::new());
        for (index, flow) in flows.iter().enumerate() {
            let (family, destination) = Family::of(flow.destination);
            let senders = flow.senders.iter().map(|&(address, port)| (Some(address), port));
            for (sender, sender_port) in
                senders.chain(flow.senders.is_empty().then_some((None, None)))
            {
                let shape = ANY_SENDER_PORT * usize::from(sender_port.is_none())
                    + ANY_SENDER * usize::from(sender.is_none())
                    + ANY_PORT * usize::from(flow.port.is_none());
                let [high, low] = [sender_port, flow.port].map(|port| u32::from(port.unwrap_or(0)));
                let source = sender.map_or(0, |address| Family::of(address).1);
                let (ports, protocol) = (high << 16 | low, flow.protocol);
                let key = FlowKey { source, destination, ports, protocol, family };
                *shapes.entry(flow.destination).or_default() |= 1 << shape;
                filters.push(((hasher.hash(&key), shape), index));
            }
        }
        filters.sort_unstable();
        filters.dedup();
        let reservation = |flow: &ReservedFlow| Reservation {
            id: flow.id,
            min_packet: flow.min_packet,
            flow: hasher.finish(flow.id, 0, 0),
            class: ServiceClass::new(flow.service, flow.rate),
            policer: Policer::succeeding(old.get(&flow.id).copied(), (flow.rate, flow.depth), now),
        };
        let reservations = Vec::from_iter(flows.iter().map(reservation));
        let guaranteed = reservations.iter().filter(|it| it.class.service() == GUARANTEED);
        stats.guaranteed.store(guaranteed.map(|it| rate_at(it.class.0).0).sum(), Relaxed);
        let shapes = PrefixTable::new(shapes.into_iter().map(|(to, bits)| (to.into(), bits)));
        Self { hasher, shapes, filters, reservations }
    }

    /// The reservations with the narrowest filter that fits, if any does, the oldest first.
    /// `key` is asked only of a packet to a destination that has reservations.
    #[inline]
    pub(crate) fn find<K: FnOnce() -> FlowKey>(
        &self,
        packet: &Packet,
        frame: &[u8],
        key: K,
    ) -> Option<impl Iterator<Item = &Reservation> + use<'_, K>> {
        let (family, address) = ip::address(frame, packet.ip_offset, ip::End::Destination)?;
        let (shapes, key) = (self.shapes.get(family, address)?, key());
        Selection::of_bits(shapes.into()).into_iter().find_map(|shape| {
            let wanted = (self.hasher.hash(&masked(key, shape)), shape);
            let from = &self.filters[self.filters.partition_point(|filter| filter.0 < wanted)..];
            let same = from.chunk_by(|one, next| one.0 == next.0).next()?;
            (same[0].0 == wanted).then(|| same.iter().map(|filter| &self.reservations[filter.1]))
        })
    }
}
