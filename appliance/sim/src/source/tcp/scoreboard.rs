//! What a sender believes of each segment that is not yet acknowledged. With SACK, a transmission
//! is lost once one sent three later has arrived (RFC 6675, ordered as in RFC 8985, so that a lost
//! retransmission is found too). Without, duplicates are counted as in NewReno (RFC 6582).

use std::collections::{BTreeSet, VecDeque};

use super::Ack;

const DUPLICATE_THRESHOLD: u64 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Belief {
    /// As the transmission with this serial number.
    InFlight(u64),
    Lost,
    Arrived,
}

#[derive(Default)]
pub(super) struct Scoreboard {
    first_unacked: u64,
    /// From `first_unacked` on.
    beliefs: VecDeque<Belief>,
    in_flight: u64,
    lost: BTreeSet<u64>,
    /// The segment and serial number of each transmission that may be in flight, oldest first.
    transmissions: VecDeque<(u64, u64)>,
    serial: u64,
    /// Without SACK: each stands for some segment that has left the network.
    duplicates: u64,
}

impl Scoreboard {
    pub(super) fn first_unacked(&self) -> u64 {
        self.first_unacked
    }

    pub(super) fn next_new(&self) -> u64 {
        self.first_unacked + self.beliefs.len() as u64
    }

    pub(super) fn in_network(&self) -> u64 {
        self.in_flight.saturating_sub(self.duplicates)
    }

    fn belief(&self, number: u64) -> Option<Belief> {
        self.beliefs.get(number.checked_sub(self.first_unacked)? as usize).copied()
    }

    fn believe(&mut self, number: u64, belief: Belief) {
        let place = &mut self.beliefs[(number - self.first_unacked) as usize];
        match std::mem::replace(place, belief) {
            Belief::InFlight(_) => self.in_flight -= 1,
            Belief::Lost => drop(self.lost.remove(&number)),
            Belief::Arrived => {}
        }
        match belief {
            Belief::InFlight(_) => self.in_flight += 1,
            Belief::Lost => drop(self.lost.insert(number)),
            Belief::Arrived => {}
        }
    }

    /// The first lost segment, or else a new one below `limit`, with its serial number.
    pub(super) fn send(&mut self, limit: u64) -> Option<(u64, u64)> {
        let fresh = self.next_new();
        let number = self.lost.first().copied().or((fresh < limit).then_some(fresh))?;
        if number == fresh {
            self.beliefs.push_back(Belief::Arrived);
        }
        self.serial += 1;
        self.believe(number, Belief::InFlight(self.serial));
        self.transmissions.push_back((number, self.serial));
        Some((number, self.serial))
    }

    /// Forgets the segments before `expected`. Returns how many were not known to have arrived.
    pub(super) fn acknowledge(&mut self, expected: u64) -> u64 {
        let mut news = 0;
        while self.first_unacked < expected {
            news += u64::from(self.beliefs[0] != Belief::Arrived);
            self.believe(self.first_unacked, Belief::Arrived);
            self.beliefs.pop_front();
            self.first_unacked += 1;
        }
        while self.transmissions.front().is_some_and(|&(number, _)| number < expected) {
            self.transmissions.pop_front();
        }
        news
    }

    /// Returns how many more segments are known to have arrived, and whether any is now lost.
    pub(super) fn take_sack(&mut self, ack: &Ack) -> (u64, bool) {
        let (mut sacked, mut found_loss) = (0, false);
        for number in (ack.run_start..=ack.echo.number).rev() {
            if self.belief(number).is_none_or(|belief| belief == Belief::Arrived) {
                break;
            }
            self.believe(number, Belief::Arrived);
            sacked += 1;
        }
        while let Some(&(number, serial)) = self.transmissions.front()
            && serial + DUPLICATE_THRESHOLD <= ack.echo.serial
        {
            self.transmissions.pop_front();
            if self.belief(number) == Some(Belief::InFlight(serial)) {
                self.believe(number, Belief::Lost);
                found_loss = true;
            }
        }
        (sacked, found_loss)
    }

    /// Takes an acknowledgement of `acked` segments. Returns whether the first is now lost: at
    /// the third duplicate if those `count`, or at any advance while `recovering`.
    pub(super) fn count_duplicates(&mut self, acked: u64, recovering: bool, count: bool) -> bool {
        self.duplicates = match acked {
            0 if count => self.duplicates + 1,
            _ if recovering => self.duplicates.saturating_sub(acked.saturating_sub(1)),
            _ => 0,
        };
        let is_lost = if recovering { acked > 0 } else { self.duplicates == DUPLICATE_THRESHOLD };
        let is_lost = is_lost && !self.beliefs.is_empty();
        if is_lost {
            self.believe(self.first_unacked, Belief::Lost);
        }
        is_lost
    }

    /// At a time-out, whatever is in flight is taken as lost.
    pub(super) fn give_up_all(&mut self) {
        for number in self.first_unacked..self.next_new() {
            if let Some(Belief::InFlight(_)) = self.belief(number) {
                self.believe(number, Belief::Lost);
            }
        }
        self.transmissions.clear();
        self.duplicates = 0;
    }
}
