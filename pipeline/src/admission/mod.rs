//! Implicit flow admission: Kortebi, Oueslati and Roberts, "Cross-protect", sections II and III-D.

mod control;
mod flow_list;
mod flow_names;
mod gate;
mod indicators;
mod stage;

use serde::Deserialize;

pub(crate) use flow_list::FlowList;
#[cfg(all(test, loom))]
pub(crate) use flow_list::{Listing, Moment};
pub(crate) use gate::{Gate, budget};
pub use indicators::Congestion;
pub(crate) use indicators::{Indicators, Progress, fair_rate_is_due};
pub(crate) use {control::Control, stage::Admission};

use crate::{Nanos, Rate, VlanId, units::Probability};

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
    pub(crate) divert: Option<Divert>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    #[default]
    Enforce,
    Observe,
}

/// Where refused flows go instead of being dropped (the paper's section V).
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Divert {
    pub(crate) to: Option<String>,
    pub(crate) vlan: Option<VlanId>,
}

mod defaults {
    use super::{Nanos, Probability};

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

    /// Any connection that is moving data sends a packet within this.
    pub(super) fn grace() -> Nanos {
        Nanos::from_secs(1)
    }
}

impl Settings {
    const MAX_FLOWS: u32 = 1 << 26;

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
            _ => return Ok(()),
        })
    }
}
