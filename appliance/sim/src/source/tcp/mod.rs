//! A TCP connection that carries data one way, counted in segments: the handshake, the
//! retransmission timer of RFC 6298, and the answer to loss (RFC 5681) and to ECN (RFC 3168).

mod cubic;
mod receiver;
mod scoreboard;
mod timeout;
mod window;

use anyhow::Result;
use weir_pipeline::Nanos;

use super::{Content, Packet, Source};
use crate::scenario::{Flow, Tcp};
use receiver::Receiver;
use scoreboard::Scoreboard;
use timeout::Timeout;
use window::Window;

const ECN_CAPABLE: u8 = 0b10;

#[derive(Clone, Copy)]
pub(crate) struct Segment {
    /// Zero is the SYN.
    number: u64,
    /// Counts transmissions, so that it tells a segment's copies apart.
    serial: u64,
    sent: Nanos,
    is_repeat: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Ack {
    /// The first segment that has not arrived.
    expected: u64,
    /// The segment that is answered.
    echo: Segment,
    /// The start of the unbroken run that it joined: a SACK block.
    run_start: u64,
    congestion_seen: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    /// The window has been cut for an ECN mark.
    Reduced,
    FastRecovery,
    TimedOut,
}

pub(super) struct Connection<'a> {
    flow: &'a Flow,
    settings: &'a Tcp,
    size: u64,
    /// The number after the last segment's.
    end: u64,
    scoreboard: Scoreboard,
    window: Window,
    timeout: Timeout,
    /// Of the retransmission timer.
    deadline: Nanos,
    state: State,
    /// The state is open again once everything before this is acknowledged.
    recover: u64,
    partial_acks: u32,
    receiver: Receiver,
    /// An acknowledgement that is being held back, and until when.
    held: Option<(Ack, Nanos)>,
}

impl<'a> Connection<'a> {
    /// `size` is in bytes.
    pub(super) fn new(flow: &'a Flow, settings: &'a Tcp, size: Option<u64>, start: Nanos) -> Self {
        let size = size.unwrap_or(u64::MAX / 2);
        Self {
            flow,
            settings,
            size,
            end: 1 + size.div_ceil((flow.packet_size - flow.header_size).into()),
            scoreboard: Scoreboard::default(),
            window: Window::new(settings),
            timeout: Timeout::new(settings.min_timeout),
            deadline: start,
            state: State::Open,
            recover: 0,
            partial_acks: 0,
            receiver: Receiver::default(),
            held: None,
        }
    }

    fn payload(&self, number: u64) -> u32 {
        let full = u64::from(self.flow.packet_size - self.flow.header_size);
        number.checked_sub(1).map_or(0, |before| (self.size - before * full).min(full)) as u32
    }

    /// Sends the first lost segment, or else a new one. False if there is neither.
    fn send_one(&mut self, now: Nanos, out: &mut Vec<Packet>) -> bool {
        let limit = match self.scoreboard.first_unacked() {
            0 => 1,
            first => self.end.min(first + self.settings.max_window),
        };
        let fresh = self.scoreboard.next_new();
        let Some((number, serial)) = self.scoreboard.send(limit) else { return false };
        let is_repeat = number < fresh;
        // Neither a SYN nor a retransmission may be marked.
        let ecn = if self.settings.ecn && !is_repeat && number > 0 { ECN_CAPABLE } else { 0 };
        let content = Content::Segment(Segment { number, serial, sent: now, is_repeat });
        let length = self.flow.header_size + self.payload(number);
        out.push(Packet::new(length, self.flow.dscp << 2 | ecn, content));
        true
    }

    fn fill_window(&mut self, now: Nanos, out: &mut Vec<Packet>) {
        while self.scoreboard.in_network() < self.window.segments() && self.send_one(now, out) {}
    }

    fn enter(&mut self, state: State) {
        (self.state, self.recover, self.partial_acks) = (state, self.scoreboard.next_new(), 0);
    }

    fn packet_for(&self, ack: Ack) -> Packet {
        Packet::new(self.flow.header_size, self.flow.dscp << 2, Content::Ack(ack))
    }

    /// The receiver's part. Returns the bytes that are new to it.
    fn answer(&mut self, echo: Segment, marked: bool, now: Nanos, out: &mut Vec<Packet>) -> u64 {
        let was_next = echo.number == self.receiver.expected();
        let (is_new, run_start) = self.receiver.take(echo.number);
        let ack =
            Ack { expected: self.receiver.expected(), echo, run_start, congestion_seen: marked };
        // RFC 5681, section 4.2: every second segment is answered at once, as is any sign of trouble.
        let is_routine = was_next
            && echo.number > 0
            && !marked
            && !self.receiver.has_gaps()
            && ack.expected == echo.number + 1;
        if self.held.take().is_none() && is_routine && self.settings.ack_delay > Nanos::ZERO {
            self.held = Some((ack, now + self.settings.ack_delay));
        } else {
            out.push(self.packet_for(ack));
        }
        if is_new { self.payload(echo.number).into() } else { 0 }
    }

    fn acknowledge(&mut self, ack: Ack, now: Nanos, out: &mut Vec<Packet>) {
        let had_connected = self.scoreboard.first_unacked() > 0;
        let acked = self.scoreboard.acknowledge(ack.expected);
        // Karn's rule: without time stamps, nothing tells which copy has been answered.
        if self.settings.timestamps || !ack.echo.is_repeat {
            self.timeout.measure(now - ack.echo.sent);
            if acked > 0 {
                self.timeout.end_backoff();
            }
        }
        let was = self.state;
        if ack.expected >= self.recover {
            self.state = State::Open;
        }
        let (sacked, found_loss) = match (self.settings.sack, self.state) {
            (true, _) => self.scoreboard.take_sack(&ack),
            // After a time-out, duplicates come of segments that were sent again needlessly.
            (false, State::TimedOut) => (0, false),
            (false, state) => {
                let may_be_new = ack.expected > self.recover || was != State::TimedOut;
                (
                    0,
                    self.scoreboard.count_duplicates(
                        acked,
                        state == State::FastRecovery,
                        may_be_new,
                    ),
                )
            }
        };

        let is_partial = acked > 0 && self.state == State::FastRecovery;
        self.partial_acks += u32::from(is_partial);
        // RFC 6582: without SACK, a time-out mends many losses sooner than a round trip for each.
        if acked > 0 && (self.settings.sack || !is_partial || self.partial_acks == 1) {
            self.deadline = now + self.timeout.span();
        }
        match self.state {
            State::Open | State::Reduced if found_loss => {
                if self.state == State::Open {
                    self.window.reduce();
                }
                self.enter(State::FastRecovery);
                self.send_one(now, out);
                self.deadline = now + self.timeout.span();
            }
            State::Open if ack.congestion_seen && ack.echo.number >= self.recover => {
                self.window.reduce();
                self.enter(State::Reduced);
            }
            State::FastRecovery if found_loss && !self.settings.sack => {
                self.send_one(now, out);
            }
            State::FastRecovery | State::Reduced => {}
            State::Open | State::TimedOut if had_connected && was != State::FastRecovery => {
                // An acknowledgement that jumps over a repaired loss must not release a burst.
                // Older TCPs count acknowledgements, and
                // newer ones segments (RFC 3465).
                let most = if self.settings.sack { 2 } else { 1 };
                self.window.grow((acked + sacked).min(most), now, self.timeout.round_trip());
            }
            State::Open | State::TimedOut => {}
        }
        self.fill_window(now, out);
        if self.is_complete() {
            self.deadline = Nanos::NEVER;
        }
    }
}

impl Source for Connection<'_> {
    fn deadline(&self) -> Nanos {
        self.held.map_or(self.deadline, |(_, until)| until.min(self.deadline))
    }

    fn wake(&mut self, now: Nanos, out: &mut Vec<Packet>) -> Result<()> {
        if let Some((ack, _)) = self.held.take_if(|(_, until)| *until <= now) {
            out.push(self.packet_for(ack));
            return Ok(());
        }
        if self.scoreboard.next_new() > 0 {
            if self.scoreboard.first_unacked() > 0 && self.state == State::Open {
                self.window.reduce();
            }
            self.window.collapse();
            self.scoreboard.give_up_all();
            self.timeout.back_off();
            self.enter(State::TimedOut);
        }
        self.fill_window(now, out);
        self.deadline = now + self.timeout.span();
        Ok(())
    }

    fn receive(
        &mut self,
        content: Content,
        marked: bool,
        now: Nanos,
        out: &mut Vec<Packet>,
    ) -> u64 {
        match content {
            Content::Segment(segment) => return self.answer(segment, marked, now, out),
            Content::Ack(ack) if !self.is_complete() => self.acknowledge(ack, now, out),
            _ => {}
        }
        0
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn is_complete(&self) -> bool {
        self.scoreboard.first_unacked() == self.end
    }
}
