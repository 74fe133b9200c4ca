//! The queue of a home with many flows, or marked ones. It chooses a tin, then a host in it and a
//! flow of that host, both by deficit round robin. A new flow's first quantum has priority.
//!
//! A flow that runs empty stays listed until the round reaches it again. So it has priority for at
//! most one quantum in a round, which covers all its packets only if it is below its fair rate.
//! Flows and hosts live in tables that all of a shard's homes share.
//!
//! Source: Kortebi, Oueslati and Roberts, "Implicit service differentiation using deficit round
//! robin".

use super::{
    Departure, HomeProgress, Sent,
    descriptors::{Descriptors, PacketQueue},
    flow_aqm::{FlowAqm, HomeAqm},
    key::HomeKey,
    tins::{TINS, Tin, TinClocks},
};
use crate::{
    aqm::cobalt::Counts,
    base::random::GOLDEN_RATIO,
    packet::{FULL_FRAME, FlowId},
    scheduler::Context,
    table::{NIL, flow_table::FlowTable},
};

pub(super) const QUANTUM: i32 = FULL_FRAME as i32;

/// Bounds what a link with a vast buffer spends on these tables.
const FLOWS: std::ops::RangeInclusive<u32> = 1 << 15..=1 << 18;
const FLOWS_PER_HOST: u32 = 2;

#[derive(Default)]
pub(super) struct Flow {
    pub(super) queue: PacketQueue,
    pub(super) aqm: FlowAqm,
    hash: u32,
    deficit: i32,
    next: u32,
    /// Its host's slot, with [`IS_BACKLOGGED`] once it has needed a second quantum.
    host: u32,
}

const IS_BACKLOGGED: u32 = 1 << 31;

/// One address on the subscriber's side, within one tin.
#[derive(Default)]
struct Host {
    /// Its flows that are past their first quantum. The host is in the round while it has any.
    flows: List,
    /// How many flows it has, new ones included.
    all_flows: u32,
    deficit: i32,
    next: u32,
}

#[derive(Clone, Copy)]
struct List {
    head: u32,
    tail: u32,
}

impl Default for List {
    fn default() -> Self {
        Self { head: NIL, tail: NIL }
    }
}

trait Linked: Default {
    fn next(&mut self) -> &mut u32;
}

impl Linked for Flow {
    fn next(&mut self) -> &mut u32 {
        &mut self.next
    }
}

impl Linked for Host {
    fn next(&mut self) -> &mut u32 {
        &mut self.next
    }
}

impl List {
    #[inline]
    fn is_empty(self) -> bool {
        self.head == NIL
    }

    #[inline]
    fn push<T: Linked>(&mut self, item: u32, table: &mut FlowTable<T>) {
        *table[item].next() = NIL;
        *if self.is_empty() { &mut self.head } else { table[self.tail].next() } = item;
        self.tail = item;
    }

    #[inline]
    fn pop<T: Linked>(&mut self, table: &mut FlowTable<T>) -> Option<u32> {
        let item = Some(self.head).filter(|&head| head != NIL)?;
        self.head = *table[item].next();
        Some(item)
    }

    #[inline]
    fn rotate<T: Linked>(&mut self, table: &mut FlowTable<T>) {
        if let Some(item) = self.pop(table) {
            self.push(item, table);
        }
    }
}

pub(super) struct DrrTables {
    pub(super) flows: FlowTable<Flow>,
    hosts: FlowTable<Host>,
    /// So that a flood at one home leaves the others room.
    most_per_home: u32,
}

impl DrrTables {
    /// For a buffer of so many packets, or none.
    pub(super) fn new(packets: u32) -> Self {
        let flows =
            if packets == 0 { 0 } else { (packets / 2).clamp(*FLOWS.start(), *FLOWS.end()) };
        let hosts = flows / FLOWS_PER_HOST;
        Self {
            flows: FlowTable::new(flows),
            hosts: FlowTable::new(hosts),
            most_per_home: hosts / 2,
        }
    }

    pub(super) fn have_room_for(&self, flows: u32) -> bool {
        self.flows.room().min(self.hosts.room()) >= flows
    }

    fn remove_flow(&mut self, flow: u32) {
        let host = self.flows[flow].host & !IS_BACKLOGGED;
        self.flows.remove(flow);
        self.hosts[host].all_flows -= 1;
        if self.hosts[host].all_flows == 0 {
            self.hosts.remove(host);
        }
    }
}

#[derive(Clone, Copy, Default)]
struct TinLists {
    new_flows: List,
    hosts: List,
    packets: u32,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Drr {
    /// Tells this home's flows from others' in the tables.
    number: u32,
    pub(super) flows: u32,
    pub(super) backlogged_flows: u32,
    pub(super) progress: HomeProgress,
    clocks: TinClocks,
    tins: [TinLists; TINS],
}

impl Drr {
    pub(super) fn new(number: u32) -> Self {
        Self { number, ..Self::default() }
    }

    #[inline(always)]
    fn id(&self, within_home: u32) -> FlowId {
        let id = u64::from(self.number) << 32 | u64::from(within_home);
        FlowId(id.wrapping_mul(GOLDEN_RATIO).swap_bytes())
    }

    #[inline(always)]
    pub(super) fn find(&self, key: HomeKey, tables: &DrrTables) -> Option<u32> {
        tables.flows.find(self.id(key.flow))
    }

    /// What a flow, or one that is not listed, may still send with priority.
    #[inline]
    pub(super) fn priority_quantum(
        &self,
        flow: Option<u32>,
        tin: Tin,
        whole: i32,
        tables: &DrrTables,
    ) -> i32 {
        let left = flow.map_or(whole, |flow| tables.flows[flow].deficit);
        if self.clocks.is_due(tin) { left } else { 0 }
    }

    /// Lists a flow as new. `None` if there is no room.
    #[inline]
    pub(super) fn add(
        &mut self,
        key: HomeKey,
        deficit: i32,
        tables: &mut DrrTables,
    ) -> Option<u32> {
        if self.flows >= tables.most_per_home || !tables.have_room_for(1) {
            return None;
        }
        let host_id = self.id(key.host);
        let host =
            tables.hosts.find(host_id).or_else(|| tables.hosts.insert(host_id, Host::default()))?;
        let flow = Flow { deficit, host, hash: key.flow, ..Flow::default() };
        let flow = tables.flows.insert(self.id(key.flow), flow)?;
        tables.hosts[host].all_flows += 1;
        self.flows += 1;
        self.tins[key.tin() as usize].new_flows.push(flow, &mut tables.flows);
        Some(flow)
    }

    #[inline(always)]
    pub(super) fn packets_mut(&mut self, tin: Tin) -> &mut u32 {
        &mut self.tins[tin as usize].packets
    }

    /// The flow to serve, its tin, and whether it has priority.
    #[inline(never)]
    fn next(&mut self, tables: &mut DrrTables) -> Option<(u32, Tin, bool)> {
        let tin = self.clocks.choose(|tin| self.tins[tin as usize].packets > 0)?;
        let TinLists { new_flows, hosts, .. } = &mut self.tins[tin as usize];
        while !new_flows.is_empty() {
            let (slot, flow) = (new_flows.head, &mut tables.flows[new_flows.head]);
            if flow.deficit > 0 && !flow.queue.is_empty() {
                return Some((slot, tin, true));
            }
            let host = flow.host;
            new_flows.pop(&mut tables.flows);
            if tables.hosts[host].flows.is_empty() {
                hosts.push(host, &mut tables.hosts);
            }
            tables.hosts[host].flows.push(slot, &mut tables.flows);
        }
        loop {
            let host = &mut tables.hosts[hosts.head];
            let (slot, flow) = (host.flows.head, &mut tables.flows[host.flows.head]);
            if host.deficit <= 0 {
                host.deficit += QUANTUM;
                hosts.rotate(&mut tables.hosts);
            } else if flow.deficit <= 0 {
                self.backlogged_flows += u32::from(flow.host < IS_BACKLOGGED);
                self.progress.quanta = self.progress.quanta.wrapping_add(1);
                (flow.deficit, flow.host) = (flow.deficit + QUANTUM, flow.host | IS_BACKLOGGED);
                host.flows.rotate(&mut tables.flows);
            } else if flow.queue.is_empty() {
                self.backlogged_flows -= u32::from(flow.host >= IS_BACKLOGGED);
                host.flows.pop(&mut tables.flows);
                if host.flows.is_empty() {
                    hosts.pop(&mut tables.hosts);
                }
                tables.remove_flow(slot);
                self.flows -= 1;
            } else {
                return Some((slot, tin, false));
            }
        }
    }

    /// See [`super::Home::drain`].
    #[inline(always)]
    pub(super) fn drain(
        &mut self,
        aqm: &HomeAqm,
        (tables, store, counts): (&mut DrrTables, &mut Descriptors, &mut Counts),
        cx: &mut Context,
        mut send: impl FnMut(Departure) -> Sent,
    ) {
        while let Some((slot, tin, has_priority)) = self.next(tables) {
            let Flow { queue, aqm: state, hash, .. } = &mut tables.flows[slot];
            let before = queue.packets;
            if queue.first(store).arrived.ticks_old(cx.now) >= aqm.harmless_wait
                || !state.is_at_rest()
            {
                let others = self.tins[tin as usize].packets - before;
                aqm.judge((*hash, queue, state), (self.flows, others), (store, counts), cx);
            }
            let packet = queue.take_first(store);
            *self.packets_mut(tin) -= before - queue.packets;
            let Sent { cost, wants_more } = send(Departure { packet, has_priority });
            self.charge(slot, tin, cost, tables);
            if !wants_more {
                return;
            }
        }
    }

    #[inline(always)]
    pub(super) fn charge(&mut self, flow: u32, tin: Tin, cost: u32, tables: &mut DrrTables) {
        let flow = &mut tables.flows[flow];
        flow.deficit -= cost as i32;
        // A host's debt is bounded, or a spate of new flows would stop its others for long after.
        let host = &mut tables.hosts[flow.host & !IS_BACKLOGGED];
        host.deficit = host.deficit.max(-QUANTUM) - cost as i32;
        self.clocks.charge(tin, cost);
    }

    /// Takes an empty home's flows and hosts out of the tables.
    pub(super) fn forget_flows(&mut self, tables: &mut DrrTables) {
        for TinLists { new_flows, hosts, .. } in &mut self.tins {
            let mut flows = std::mem::take(new_flows);
            loop {
                while let Some(flow) = flows.pop(&mut tables.flows) {
                    tables.remove_flow(flow);
                }
                let Some(host) = hosts.pop(&mut tables.hosts) else { break };
                flows = tables.hosts[host].flows;
            }
        }
    }
}
