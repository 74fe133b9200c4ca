//! Ready per-hop behaviours: Expedited Forwarding (RFC 3246), Assured Forwarding (RFC 2597) and
//! the class selectors (RFC 2474). Each only fills in the keys that its class leaves out.

use std::str::FromStr;

use super::classes::ClassSettings;
use crate::{
    classify::Rule,
    conditioning::{Action, PreColour, Then},
    meter::MeterSettings,
    packet::Dscp,
    units::{Bytes, Nanos, Rate, Weight, deserialize_from_text},
};

/// RFC 3246 wants a limit on EF wherever it has priority. This is the one without a meter.
const EXPEDITED_PERCENT: u64 = 30;
const EXPEDITED_BURST: Nanos = Nanos::from_millis(20);
const MIN_EXPEDITED_BURST: Bytes = Bytes(15_000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phb {
    Expedited,
    Assured(u8),
    Selector(u8),
}

impl FromStr for Phb {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        match input.trim().to_ascii_lowercase().as_bytes() {
            b"ef" => Ok(Self::Expedited),
            [b'a', b'f', class @ b'1'..=b'4'] => Ok(Self::Assured(class - b'0')),
            [b'c', b's', class @ b'0'..=b'7'] => Ok(Self::Selector(class - b'0')),
            _ => Err(format!(
                "{input:?} is not a per-hop behaviour: use ef, af1 to af4 or cs0 to cs7"
            )),
        }
    }
}

deserialize_from_text!(Phb);

impl Phb {
    /// For green, yellow and red.
    fn code_points(self) -> [Dscp; 3] {
        match self {
            Self::Expedited => [Dscp(46); 3],
            Self::Assured(class) => [1, 2, 3].map(|drop| Dscp(class << 3 | drop << 1)),
            Self::Selector(class) => [Dscp(class << 3); 3],
        }
    }

    pub(super) fn fill_in(self, class: &mut ClassSettings, link_rate: Option<Rate>) {
        let is_by_mark = class.rule.matches_everything();
        let marks = !is_by_mark || (class.meter.is_some() && matches!(self, Self::Assured(_)));
        if is_by_mark {
            class.rule = Rule::of_code_points(&self.code_points());
        }
        let has_queue = class.queue.is_none();
        match self {
            Self::Expedited => {
                class.priority = class.priority.or(has_queue.then_some(1));
                if let (None, None, Some(rate)) = (&class.meter, class.shape, link_rate) {
                    let rate = Rate(rate.0 / 100 * EXPEDITED_PERCENT);
                    let burst = rate.bytes_in(EXPEDITED_BURST).max(MIN_EXPEDITED_BURST);
                    class.meter = Some(MeterSettings::token_bucket(rate, burst));
                }
                class.red.get_or_insert(Action { mark: None, then: Then::Drop });
            }
            Self::Assured(number) | Self::Selector(number) => {
                class.weight = class.weight.or(has_queue.then_some(Weight(u32::from(number) + 1)));
            }
        }
        if is_by_mark && class.meter.is_none() && matches!(self, Self::Assured(_)) {
            class.colour.get_or_insert(PreColour::Dscp);
        }
        let actions = [&mut class.green, &mut class.yellow, &mut class.red];
        for (action, dscp) in actions.into_iter().zip(self.code_points()).filter(|_| marks) {
            action.get_or_insert(Action { mark: Some(dscp), then: Then::Transmit });
        }
    }
}

/// What `priority` serves on a link without classes: IP precedence, from 7 down.
pub(super) fn by_precedence() -> Vec<ClassSettings> {
    let class = |precedence: u8| ClassSettings {
        name: format!("precedence-{precedence}"),
        rule: Rule::of_code_points(&Vec::from_iter((0..8).map(|low| Dscp(precedence << 3 | low)))),
        ..ClassSettings::default()
    };
    (1..=7).rev().map(class).collect()
}
