//! The stages for frames that cannot be judged each by itself: those of sequenced wires, fragments
//! of the operator's tunnels, and those in which no IP was found.

use super::{
    BurstScratch,
    tunnel_fragments::TunnelFragments,
    wire_owners::{Numbered, Owner, WireOwners, is_subscriber},
};
use crate::{
    counters::{DropReason, Obstacle, UnparsedVolumes},
    link::tables::Tables,
    packet::{BURST, Dscp, FlowId, Frames, Headers, Selection, Sequence},
    reserved::ServiceClass,
    subscriber::{
        home::key::HostAndMark,
        plans::{Plans, UNKNOWN_ADDRESS, built_in::NOT_IP},
    },
    units::Nanos,
};

/// What the parser found in one such frame.
#[derive(Clone, Copy, Default)]
struct Note {
    sequence: Option<Sequence>,
    obstacle: Option<Obstacle>,
    /// The datagrams of which it is the first fragment, and a later one.
    begins: Option<FlowId>,
    continues: Option<FlowId>,
}

pub(super) struct Encapsulated {
    /// The burst's packets that have a note.
    pub(super) noted: Selection,
    /// Of those, the frames of sequenced wires, and of strangers' sequenced tunnels.
    pub(super) wires: Selection,
    tunnels: Selection,
    /// Whether a packet's class bears on where it waits.
    pub(super) classes_reorder: bool,
    notes: [Note; BURST],
    owners: WireOwners,
    fragments: TunnelFragments,
    pub(super) unparsed: UnparsedVolumes,
}

impl Encapsulated {
    pub(super) fn new(tables: &Tables, has_owners: bool) -> Self {
        Self {
            noted: Selection::default(),
            wires: Selection::default(),
            tunnels: Selection::default(),
            classes_reorder: tables.settings.queues_by_class(),
            notes: [Note::default(); BURST],
            owners: WireOwners::new(has_owners),
            fragments: TunnelFragments::new(!tables.settings.tunnel_endpoints.is_empty()),
            unparsed: UnparsedVolumes::default(),
        }
    }

    pub(super) fn reconfigure(&mut self, next: &mut Self) {
        self.classes_reorder = next.classes_reorder;
        self.owners.reconfigure(&mut next.owners);
        self.fragments.reconfigure(&mut next.fragments);
    }

    /// The packet's flow. It takes a note if the later stages need one.
    #[inline]
    pub(super) fn flow_of(
        &mut self,
        index: usize,
        headers: &Headers,
        tables: &Tables,
        now: Nanos,
    ) -> FlowId {
        let hasher = &tables.persistent.hasher;
        let (mut flow, mut sequence) = (headers.flow(hasher), headers.sequence);
        let (obstacle, begins) = (headers.obstacle, headers.begins);
        if !(headers.is_sequenced() || obstacle.is_some() || begins.is_some()) {
            return flow;
        }
        let [begins, continues] =
            [begins, headers.continues].map(|path| Some(hasher.hash_path(path?)));
        if let Some(first) = continues.and_then(|datagram| self.fragments.get(datagram, now))
            && sequence.is_none()
        {
            (flow, sequence) = (first.flow, first.sequence);
        }
        if let Some(datagram) = begins {
            self.fragments.insert(datagram, (flow, sequence), now);
        }
        self.notes[index] = Note { sequence, obstacle, begins, continues };
        self.noted.insert(index);
        self.wires.insert_if(index, sequence.is_some());
        self.tunnels.insert_if(index, headers.is_sequenced_tunnel);
        flow
    }
}

impl BurstScratch {
    /// Gives fragments and wires their owners, and counts what has escaped the parser.
    #[inline(never)]
    pub(super) fn follow_notes(&mut self, tables: &Tables, now: Nanos, frames: &mut impl Frames) {
        let was_kept = self.kept;
        for index in self.encapsulated.noted {
            let Note { sequence, mut obstacle, .. } = self.encapsulated.notes[index];
            if let Some(plans) = &tables.plans {
                self.join_fragments(index, plans, now, frames);
                if let Some(sequence) = sequence.filter(|_| self.kept.contains(index)) {
                    let is_shared = self.join_wire(index, sequence, (tables, plans), now, frames);
                    obstacle = if is_shared { Some(Obstacle::SharedSequence) } else { obstacle };
                }
            }
            let packet = &self.burst.packets[index];
            // A fragment that follows its first has escaped nothing.
            let is_placed = tables.plans.is_none()
                || is_subscriber(packet.slot)
                || packet.slot >= UNKNOWN_ADDRESS;
            match obstacle.filter(|_| was_kept.contains(index)) {
                Some(Obstacle::Fragment) if is_placed => {}
                Some(obstacle) => self.encapsulated.unparsed.count(obstacle, packet.length),
                None => {}
            }
        }
    }

    fn join_fragments(
        &mut self,
        index: usize,
        plans: &Plans,
        now: Nanos,
        frames: &mut impl Frames,
    ) {
        let Encapsulated { notes, fragments, .. } = &mut self.encapsulated;
        let (packet, host) = (&mut self.burst.packets[index], &mut self.hosts[index]);
        let Note { begins, continues, .. } = notes[index];
        let owner = continues.and_then(|datagram| fragments.get(datagram, now)?.owner);
        let owner = owner.filter(|_| self.kept.contains(index));
        (packet.slot, *host, packet.flow) = owner.unwrap_or((packet.slot, *host, packet.flow));
        if let Some(first) = begins.and_then(|datagram| fragments.get(datagram, now)) {
            first.owner = Some((packet.slot, *host, packet.flow));
        }
        if packet.slot >= UNKNOWN_ADDRESS && plans.drops_unknown && self.kept.contains(index) {
            self.drop(index, DropReason::SubscriberUnknown, frames);
        }
    }

    /// True if the wire is shared.
    fn join_wire(
        &mut self,
        index: usize,
        sequence: Sequence,
        (tables, plans): (&Tables, &Plans),
        now: Nanos,
        frames: &mut impl Frames,
    ) -> bool {
        let (packet, hasher) = (&mut self.burst.packets[index], &tables.persistent.hasher);
        let [wire, bundle] = [sequence.wire, sequence.bundle].map(|path| hasher.hash_path(path));
        let frame = Numbered { sequence, wire, bundle, slot: packet.slot, length: packet.length };
        let owner = self.encapsulated.owners.owner(&frame, (plans, plans.address_moves), now);
        // Only some of its frames may have had their VLAN mixed in.
        packet.flow = bundle;
        match owner {
            Owner::Slot(slot) => packet.slot = slot,
            Owner::Shared => packet.slot = NOT_IP,
            Owner::Moving => self.drop(index, DropReason::SequenceMoved, frames),
        }
        matches!(owner, Owner::Shared)
    }

    /// A home has a queue for each host and tin of a flow, so what is sequenced gets one of each.
    /// It is the last stage that reads the notes.
    #[inline(never)]
    pub(super) fn finish_notes(&mut self, tables: &Tables) {
        let Encapsulated { noted, wires, tunnels, .. } = &mut self.encapsulated;
        for index in wires.union(*tunnels).into_iter().filter(|_| tables.plans.is_some()) {
            let packet = &mut self.burst.packets[index];
            let host =
                if wires.contains(index) { HostAndMark::default() } else { self.hosts[index] };
            if tables.settings.reservations().is_none() || ServiceClass::of(packet).is_none() {
                packet.flow = host.remarked(Dscp(0)).with_flow(packet.flow);
            }
        }
        (*noted, *wires, *tunnels) = Default::default();
    }
}
