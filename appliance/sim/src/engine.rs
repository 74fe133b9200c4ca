//! Runs one variant: carries each frame from its source over its path's links to its receiver.

use anyhow::{Result, ensure};
use weir_pipeline::{DropReason, Fate, Frame, Nanos, Outcome, Volume};

use super::agenda::Agenda;
use super::hop::Hop;
use super::measure::{Measure, SAMPLES, Span};
use super::population::{Member, Population};
use super::results::VariantResult;
use super::scenario::{Flow, MAX_FLOWS_AT_ONCE, Variant};
use super::source::{Content, Packet};

const MAX_PACKETS_IN_FLIGHT: u32 = 2_000_000;

/// What the simulator knows of a frame.
struct Note {
    member: usize,
    content: Content,
    /// As it was sent, before any link added to it.
    length: u32,
    links_crossed: usize,
    entered_link: Nanos,
    waited: Nanos,
}

impl Note {
    fn is_ack(&self) -> bool {
        matches!(self.content, Content::Ack(_))
    }

    fn path<'a>(&self, flow: &'a Flow) -> &'a [usize] {
        if self.is_ack() { &flow.return_path } else { &flow.path }
    }
}

enum Event {
    /// A frame comes to the next link of its path, or to the end.
    Frame(Frame<Note>),
    LinkAlarm(usize),
    MemberAlarm(usize),
    /// Of a new flow of this table.
    Arrival(usize),
}

struct Engine<'a> {
    variant: &'a Variant,
    span: Span,
    agenda: Agenda<Event>,
    hops: Vec<Hop<'a, Note>>,
    populations: Vec<Population>,
    measures: Vec<Measure>,
    /// A place is vacant once its flow has ended and none of its packets is in flight.
    members: Vec<Member<'a>>,
    vacant: Vec<usize>,
    is_vacant: Vec<bool>,
    born: u64,
    packets_in_flight: u32,
    /// What a source has just sent.
    outgoing: Vec<Packet>,
}

/// Calls `progress` [`SAMPLES`] times.
pub(super) fn run(variant: &Variant, progress: impl Fn()) -> Result<VariantResult> {
    let mut engine = Engine::new(variant)?;
    let span = engine.span;
    for sample in 0..SAMPLES {
        let until = Nanos(span.duration.0 * (sample as u64 + 1) / SAMPLES as u64);
        while let Some(event) = engine.agenda.next_until(until) {
            engine.handle(event)?;
        }
        engine.hops.iter_mut().for_each(|hop| hop.sample(sample, until, span));
        progress();
    }
    let flows = engine.measures.into_iter().zip(&variant.flows);
    let flows = flows.map(|(measure, flow)| measure.finish(flow)).collect();
    let links = engine.hops.into_iter().map(|hop| hop.finish(span)).collect();
    Ok(VariantResult::new(variant, flows, links))
}

impl<'a> Engine<'a> {
    fn new(variant: &'a Variant) -> Result<Self> {
        let span = Span { warmup: variant.warmup, duration: variant.duration };
        let flows = variant.flows.iter();
        let mut engine = Self {
            variant,
            span,
            agenda: Agenda::new(),
            hops: variant
                .links
                .iter()
                .map(|wire| Hop::new(wire, variant))
                .collect::<Result<_>>()?,
            populations: flows.clone().map(|flow| Population::new(flow, variant.seed)).collect(),
            measures: flows.clone().map(|flow| Measure::new(flow, span)).collect(),
            members: Vec::new(),
            vacant: Vec::new(),
            is_vacant: Vec::new(),
            born: 0,
            packets_in_flight: 0,
            outgoing: Vec::new(),
        };
        for (table, flow) in flows.enumerate() {
            for _ in 0..flow.count {
                let start = engine.populations[table].start(flow);
                engine.add_member(table, start)?;
            }
            engine.await_arrival(table, flow.start);
        }
        Ok(engine)
    }

    fn handle(&mut self, event: Event) -> Result<()> {
        let now = self.agenda.now();
        match event {
            Event::Frame(mut frame) => {
                let note = &mut frame.note;
                match note.path(self.members[note.member].flow).get(note.links_crossed) {
                    Some(&hop) => {
                        note.entered_link = now;
                        self.hops[hop].link.arrive(now, frame);
                        self.collect(hop);
                    }
                    None => self.deliver(&frame)?,
                }
            }
            Event::LinkAlarm(hop) if self.hops[hop].alarm == now => {
                self.hops[hop].alarm = Nanos::NEVER;
                self.hops[hop].link.advance(now);
                self.collect(hop);
            }
            Event::MemberAlarm(place) if self.members[place].alarm == now => {
                let member = &mut self.members[place];
                member.alarm = Nanos::NEVER;
                if member.source.deadline() <= now && now < member.end {
                    member.source.wake(now, &mut self.outgoing)?;
                }
                self.send(place)?;
            }
            // An earlier alarm has taken its place.
            Event::LinkAlarm(_) | Event::MemberAlarm(_) => {}
            Event::Arrival(table) => {
                self.add_member(table, now)?;
                self.await_arrival(table, now);
            }
        }
        Ok(())
    }

    fn await_arrival(&mut self, table: usize, after: Nanos) {
        if let Some(time) = self.populations[table].next_arrival(&self.variant.flows[table], after)
        {
            self.agenda.add(time, Event::Arrival(table));
        }
    }

    fn add_member(&mut self, table: usize, start: Nanos) -> Result<()> {
        let flow = &self.variant.flows[table];
        let member = self.populations[table].bear((table, flow), start, self.born)?;
        self.born += 1;
        let counted = self.count_time(&member, start);
        self.measures[table].at(counted).started_flows += 1;
        let place = self.vacant.pop().unwrap_or(self.members.len());
        if place < self.members.len() {
            (self.members[place], self.is_vacant[place]) = (member, false);
        } else {
            ensure!(
                place < MAX_FLOWS_AT_ONCE,
                "at {start}, more than {MAX_FLOWS_AT_ONCE} flows are in progress, the limit; \
                 lower the `load`, shorten the run or add admission"
            );
            self.members.push(member);
            self.is_vacant.push(false);
        }
        self.tend(place);
        Ok(())
    }

    /// The flows that `count` asks for are counted even if they began in the warm-up.
    fn count_time(&self, member: &Member, time: Nanos) -> Nanos {
        if member.is_arrival() { time } else { self.span.duration }
    }

    /// Sets a member's alarm, or frees its place.
    fn tend(&mut self, place: usize) {
        let member = &mut self.members[place];
        let deadline = member.source.deadline().max(self.agenda.now());
        if deadline < member.end.min(member.alarm) {
            member.alarm = deadline;
            self.agenda.add(deadline, Event::MemberAlarm(place));
        } else if deadline >= member.end && member.packets_in_flight == 0 && !self.is_vacant[place]
        {
            (member.alarm, self.is_vacant[place]) = (Nanos::NEVER, true);
            self.vacant.push(place);
            if !member.source.is_complete() && member.end <= self.span.duration {
                self.measures[member.table].at(member.end).abandoned_flows += 1;
            }
        }
    }

    /// Puts what a member has just sent on its way.
    fn send(&mut self, place: usize) -> Result<()> {
        let (now, member) = (self.agenda.now(), &mut self.members[place]);
        let flow = member.flow;
        for packet in self.outgoing.drain(..) {
            let Packet { length, content, .. } = packet;
            let note = Note {
                member: place,
                content,
                length,
                links_crossed: 0,
                entered_link: now,
                waited: Nanos::ZERO,
            };
            if !note.is_ack() {
                if now >= member.end {
                    continue;
                }
                let sent = Volume { packets: 1, bytes: length.into() };
                self.measures[member.table].at(now).sent.add(sent);
            }
            let leaves = if note.is_ack() { member.ack_time(now) } else { now };
            let (bytes, time) = if note.path(flow).is_empty() {
                let delays = flow.path.iter().map(|&hop| self.hops[hop].wire.delay);
                (Vec::new(), delays.fold(leaves + flow.delay, |time, delay| time + delay))
            } else {
                (member.head(packet), leaves)
            };
            member.packets_in_flight += 1;
            self.packets_in_flight += 1;
            self.agenda.add(time, Event::Frame(Frame { bytes, length, note }));
        }
        ensure!(
            self.packets_in_flight <= MAX_PACKETS_IN_FLIGHT,
            "at {now}, more than {MAX_PACKETS_IN_FLIGHT} packets are in flight, the limit; \
             lower the rates, the delays or the buffers"
        );
        self.tend(place);
        Ok(())
    }

    /// Takes what a link has sent or dropped, and sets its alarm.
    fn collect(&mut self, index: usize) {
        while let Some(Outcome { mut frame, fate, time }) = self.hops[index].link.next_outcome() {
            let hop = &mut self.hops[index];
            let settings = &hop.wire.settings;
            let sending = match fate {
                Fate::Sent => settings.time_to_send(frame.length),
                // Diverted frames are not shaped.
                Fate::Diverted if settings.diverts_to() == Some(settings.to()) => Nanos::ZERO,
                Fate::Diverted | Fate::Dropped(DropReason::AdmissionRefused) => {
                    self.lose(&frame.note, true);
                    continue;
                }
                Fate::Dropped(_) => {
                    self.lose(&frame.note, false);
                    continue;
                }
            };
            if fate == Fate::Sent && self.span.is_measured(time) {
                hop.wire_bytes += settings.bytes_charged(frame.length).0;
            }
            let time = if fate == Fate::Sent { hop.put_on_wire(time, sending) } else { time };
            let note = &mut frame.note;
            let flow = self.members[note.member].flow;
            note.waited += time - note.entered_link;
            note.links_crossed += 1;
            let is_last = note.links_crossed == note.path(flow).len();
            let delay = hop.wire.delay + if is_last { flow.delay } else { Nanos::ZERO };
            self.agenda.add(time + sending + delay, Event::Frame(frame));
        }
        let hop = &mut self.hops[index];
        if let Some(due) = hop.link.next_departure().filter(|&due| due < hop.alarm) {
            hop.alarm = due.max(self.agenda.now());
            self.agenda.add(due, Event::LinkAlarm(index));
        }
    }

    fn lose(&mut self, note: &Note, is_refused: bool) {
        let now = self.agenda.now();
        let counted = self.count_time(&self.members[note.member], now);
        let member = &mut self.members[note.member];
        member.packets_in_flight -= 1;
        self.packets_in_flight -= 1;
        let measure = &mut self.measures[member.table];
        if is_refused && !std::mem::replace(&mut member.was_refused, true) {
            measure.at(counted).refused_flows += 1;
            if member.ends_when_refused() {
                member.end = now;
            }
        }
        if !note.is_ack() {
            let counts = measure.at(now);
            counts.refused_packets += u64::from(is_refused);
            counts.dropped_packets += u64::from(!is_refused);
            counts.useful_bytes += member.source.lose(note.content);
        }
        self.tend(note.member);
    }

    fn deliver(&mut self, Frame { bytes, note, .. }: &Frame<Note>) -> Result<()> {
        let (now, member) = (self.agenda.now(), &mut self.members[note.member]);
        member.packets_in_flight -= 1;
        self.packets_in_flight -= 1;
        let measure = &mut self.measures[member.table];
        let is_marked = matches!(note.content, Content::Segment(_)) && member.is_marked(bytes);
        let was_complete = member.source.is_complete();
        let useful = member.source.receive(note.content, is_marked, now, &mut self.outgoing);
        if !note.is_ack() {
            measure.deliver(now, member.number, note.length, note.waited);
            let counts = measure.at(now);
            counts.useful_bytes += useful;
            member.note_progress(useful, now);
            counts.marked_packets += u64::from(is_marked);
        } else if !was_complete && member.source.is_complete() {
            let counts = measure.at(now);
            counts.completion_times.record(now - member.start);
            counts.finished_flows += 1;
            counts.finished_bytes += member.source.size();
        }
        self.send(note.member)
    }
}
