//! Flow admission: in overload, only as many flows may run as can each keep `min_fair_rate`. Room
//! for one more flow is a *place*, and a flow that has one is *protected*. It keeps its place until
//! it falls silent.
//!
//! - [`indicators`] measures the link at the egress, and [`measured_sum`] turns that into places.
//! - [`gate`] carries the number of places from the egress to the ingresses.
//! - [`stage`] decides each packet at the ingress, with [`flow_list`], [`exemptions`] and
//!   [`defer`].
//!
//! Source: Kortebi, Oueslati and Roberts, "Cross-protect", sections II and III-D.

mod control;
mod defer;
mod domains;
mod exemptions;
mod flow_list;
mod flow_names;
mod gate;
mod indicators;
mod measured_sum;
mod policer;
mod stage;

use serde::Deserialize;

pub(crate) use control::Control;
pub(crate) use defer::DeferState;
pub use defer::WaitingFlows;
pub(crate) use flow_list::FlowList;
pub(crate) use gate::{Bottleneck, Gate, SUBSCRIBER_SAMPLE, Thresholds};
pub use indicators::Congestion;
pub(crate) use indicators::{Indicators, Progress};
pub(crate) use measured_sum::Sample;
pub use stage::ListedFlow;
pub(crate) use stage::{Admission, Arrival};
#[cfg(all(test, loom))]
pub(crate) use {
    flow_list::{FlowClock, FlowStatus},
    gate::Budget,
    policer::Policer,
};

use crate::{
    classify::Rule,
    packet::vlan::VlanId,
    units::{Bytes, Nanos, Probability, Rate},
};

/// The `[links.NAME.admission]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(default)]
    mode: Mode,
    pub(crate) min_fair_rate: Rate,
    #[serde(default = "defaults::max_priority_load")]
    max_priority_load: Probability,
    #[serde(default = "defaults::flow_timeout")]
    flow_timeout: Nanos,
    #[serde(default = "defaults::protect_probability")]
    protect_probability: Probability,
    #[serde(default = "defaults::max_flows")]
    pub(crate) max_flows: u32,
    #[serde(default = "defaults::grace")]
    grace: Nanos,
    control_rate: Option<Rate>,
    #[serde(default)]
    exempt: Vec<Rule>,
    thin_rate: Option<Rate>,
    #[serde(default = "defaults::page_size")]
    page_size: Bytes,
    pub(crate) divert: Option<Divert>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    #[default]
    Enforce,
    Observe,
    Defer,
}

/// Where refused flows go instead of being dropped (the paper's section V).
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Divert {
    pub(crate) to: Option<String>,
    pub(crate) vlan: Option<VlanId>,
}

mod defaults {
    use crate::units::{Bytes, Nanos, Probability};

    pub(super) fn max_priority_load() -> Probability {
        Probability::new(0.9)
    }

    pub(super) fn flow_timeout() -> Nanos {
        Nanos::from_secs(20)
    }

    pub(super) fn protect_probability() -> Probability {
        Probability::ONE
    }

    pub(super) fn max_flows() -> u32 {
        1 << 20
    }

    pub(super) fn page_size() -> Bytes {
        Bytes(100_000)
    }

    /// Long enough for every active connection to send a packet.
    pub(super) fn grace() -> Nanos {
        Nanos::from_secs(1)
    }
}

impl Settings {
    const MAX_FLOWS: u32 = 1 << 26;
    const MAX_EXEMPT_RULES: usize = 1000;
    /// The smallest is about TCP's initial window.
    const PAGE_SIZES: std::ops::RangeInclusive<Bytes> = Bytes(16_000)..=Bytes(1_000_000_000);

    pub(crate) fn defers(&self) -> bool {
        self.mode == Mode::Defer
    }

    pub(crate) fn thresholds(&self) -> Thresholds {
        Thresholds {
            min_fair_rate: measured_sum::bytes_per_second(self.min_fair_rate),
            max_priority_load: self.max_priority_load.as_f64() as f32,
            page_bytes: self.page_size.0 as u32,
        }
    }

    fn thin_rate(&self) -> Rate {
        self.thin_rate.unwrap_or(Rate(self.min_fair_rate.0.div_ceil(2)))
    }

    pub(crate) fn check(&self, rate: Option<Rate>, has_subscribers: bool) -> Result<(), String> {
        let least = self.min_fair_rate;
        Err(match rate {
            None if !has_subscribers => "admission needs the link's `rate`; add one".into(),
            Some(rate) if least > rate => {
                format!("`min_fair_rate` ({least}) is above the link's `rate` ({rate}); lower it")
            }
            _ if least.0 == 0 => "`min_fair_rate` must be above zero".into(),
            _ if self.flow_timeout < Nanos::from_millis(10) => {
                "`flow_timeout` must be at least 10 ms".into()
            }
            _ if !(1..=Self::MAX_FLOWS).contains(&self.max_flows) => {
                format!("`max_flows` must be from 1 to {}", Self::MAX_FLOWS)
            }
            _ if self.divert == Some(Divert { to: None, vlan: None }) => {
                "`divert` needs a port in `to`, a `vlan`, or both".into()
            }
            _ if self.divert.is_some() && self.defers() => {
                r#"`mode = "defer"` refuses no flow, so it has none to `divert`; remove one"#.into()
            }
            _ if self.thin_rate().0 == 0 || self.thin_rate() > least => {
                format!("`thin_rate` must be above zero, and at most `min_fair_rate` ({least})")
            }
            _ if !Self::PAGE_SIZES.contains(&self.page_size) => {
                let (least, most) = Self::PAGE_SIZES.into_inner();
                format!("`page_size` must be from {least} to {most}")
            }
            _ if self.exempt.len() > Self::MAX_EXEMPT_RULES => {
                format!("`exempt` may have up to {} entries", Self::MAX_EXEMPT_RULES)
            }
            _ if self.exempt.iter().any(|rule| rule.is_by_route) => {
                "`exempt` cannot match by `bgp`; name the addresses".into()
            }
            _ if self.exempt.iter().any(Rule::matches_everything) => {
                "an empty entry in `exempt` would exempt everything; give it a key".into()
            }
            _ => return Ok(()),
        })
    }
}
