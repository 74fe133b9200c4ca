//! The MPEG model of Cao, Wang and Zegura, "Rainbow Fair Queueing", section V. A picture is of use
//! only if all of it arrives, and so do the pictures that it is coded against.

use std::collections::VecDeque;

use anyhow::Result;
use weir_pipeline::Nanos;

use super::{Content, Packet, Source};
use crate::scenario::Flow;

const PICTURES_PER_SECOND: u64 = 30;

#[derive(Clone, Copy)]
enum Coding {
    I,
    P,
    B,
}

impl Coding {
    fn of(picture: u64) -> Self {
        match picture % 9 {
            0 => Self::I,
            3 | 6 => Self::P,
            _ => Self::B,
        }
    }

    /// With the packets' headers.
    fn bytes(self) -> u32 {
        [10_000, 1500, 500][self as usize]
    }
}

#[derive(Default)]
struct Decoder {
    next_picture: u64,
    /// Whether the last I or P picture could be decoded.
    has_reference: bool,
    /// The bytes of whole B pictures, which also need the next I or P picture.
    waiting: u64,
}

impl Decoder {
    /// Takes the next picture's bytes, or `None` if some were lost. Returns the bytes decoded.
    fn take(&mut self, whole: Option<u64>) -> u64 {
        let coding = Coding::of(self.next_picture);
        self.next_picture += 1;
        let usable = whole.filter(|_| self.has_reference || matches!(coding, Coding::I));
        if let Coding::B = coding {
            self.waiting += usable.unwrap_or(0);
            return 0;
        }
        self.has_reference = usable.is_some();
        let waiting = std::mem::take(&mut self.waiting);
        usable.map_or(0, |bytes| bytes + waiting)
    }
}

struct InFlight {
    packets: u32,
    /// `None` once a packet is lost.
    payload: Option<u64>,
}

pub(super) struct Video<'a> {
    flow: &'a Flow,
    dscps: [u8; 3],
    start: Nanos,
    /// The pictures from the decoder's next one on.
    in_flight: VecDeque<InFlight>,
    decoder: Decoder,
}

impl<'a> Video<'a> {
    pub(super) fn new(flow: &'a Flow, dscps: [u8; 3], start: Nanos) -> Self {
        Self { flow, dscps, start, in_flight: VecDeque::new(), decoder: Decoder::default() }
    }

    fn pictures_sent(&self) -> u64 {
        self.decoder.next_picture + self.in_flight.len() as u64
    }

    fn settle(&mut self, content: Content, arrived: bool) -> u64 {
        let Content::Picture(number) = content else { return 0 };
        let picture = &mut self.in_flight[(number - self.decoder.next_picture) as usize];
        picture.packets -= 1;
        picture.payload = picture.payload.filter(|_| arrived);
        let mut decoded = 0;
        while let Some(&InFlight { packets: 0, payload }) = self.in_flight.front() {
            self.in_flight.pop_front();
            decoded += self.decoder.take(payload);
        }
        decoded
    }
}

impl Source for Video<'_> {
    fn deadline(&self) -> Nanos {
        self.start + Nanos(Nanos::from_secs(self.pictures_sent()).0 / PICTURES_PER_SECOND)
    }

    fn wake(&mut self, _: Nanos, out: &mut Vec<Packet>) -> Result<()> {
        let (number, Flow { packet_size, header_size, .. }) = (self.pictures_sent(), self.flow);
        let coding = Coding::of(number);
        let (mut left, mut packets, mut payload) = (coding.bytes(), 0, 0);
        while left > 0 {
            let length = left.min(*packet_size).max(*header_size);
            out.push(Packet::new(
                length,
                self.dscps[coding as usize] << 2,
                Content::Picture(number),
            ));
            left = left.saturating_sub(length);
            packets += 1;
            payload += u64::from(length - header_size);
        }
        self.in_flight.push_back(InFlight { packets, payload: Some(payload) });
        Ok(())
    }

    fn receive(&mut self, content: Content, _: bool, _: Nanos, _: &mut Vec<Packet>) -> u64 {
        self.settle(content, true)
    }

    fn lose(&mut self, content: Content) -> u64 {
        self.settle(content, false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of I B B P B B P B B I are decoded when one of them is lost.
    fn decoded_without(lost: u64) -> u64 {
        let mut decoder = Decoder::default();
        (0..10).map(|picture| decoder.take((picture != lost).then_some(1))).sum()
    }

    #[test]
    fn a_lost_picture_takes_those_that_depend_on_it() {
        let decoded = [0, 1, 3, 6, 9, u64::MAX].map(decoded_without);
        assert_eq!(decoded, [1, 9, 2, 5, 7, 10]);
    }
}
