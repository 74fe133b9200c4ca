//! The `[links.NAME.reservations]` table.

use serde::Deserialize;

use crate::units::Nanos;

/// An admission takes time in proportion to the number of reservations.
const MAX_RESERVATIONS: usize = 16_384;
pub const MAX_PREDICTIVE_CLASSES: usize = 8;

/// What the flows already admitted are taken to use.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum ReservationAdmission {
    Declared,
    Measured,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ReservationSettings {
    pub admission: ReservationAdmission,
    /// The share of the link's rate that can be reserved. Token buckets count IP bytes, so the
    /// rest must also cover the reserved flows' framing.
    pub reservable: f64,
    /// The queueing delay promised to each predictive class, from class 1, which is served first.
    pub delay_bounds: Vec<Nanos>,
    /// The class of RSVP's controlled-load service. By default, the last.
    controlled_load_class: Option<u8>,
    /// Measured admission goes by the worst sample within this time.
    pub measurement_window: Nanos,
    pub max_reservations: usize,
    /// Whether RSVP can reserve here. If not, only the operator can.
    pub rsvp: bool,
    /// RSVP messages examined each second.
    pub message_rate: u32,
}

impl Default for ReservationSettings {
    fn default() -> Self {
        Self {
            admission: ReservationAdmission::Declared,
            reservable: 0.75,
            delay_bounds: vec![Nanos::from_millis(10), Nanos::from_millis(100)],
            controlled_load_class: None,
            measurement_window: Nanos::from_secs(10),
            max_reservations: 1024,
            rsvp: false,
            message_rate: 1000,
        }
    }
}

impl ReservationSettings {
    pub fn classes(&self) -> u8 {
        self.delay_bounds.len() as u8
    }

    pub fn controlled_load_class(&self) -> u8 {
        self.controlled_load_class.unwrap_or(self.classes())
    }

    /// An error starts with its key, for the caller to say which link's it is.
    pub fn validate(&self) -> Result<(), String> {
        let (window, most) = (self.measurement_window, self.max_reservations);
        Err(if !(self.reservable > 0.0 && self.reservable <= 1.0) {
            format!(
                "reservable: {} is not a share above 0 and up to 1, such as 0.75",
                self.reservable
            )
        } else if !(1..=MAX_PREDICTIVE_CLASSES).contains(&self.delay_bounds.len())
            || !self.delay_bounds.is_sorted()
            || self.delay_bounds.contains(&Nanos::ZERO)
        {
            format!(
                "delay_bounds: list from 1 to {MAX_PREDICTIVE_CLASSES} times above zero, shortest \
                 first, such as [\"10ms\", \"100ms\"]"
            )
        } else if !(1..=self.classes()).contains(&self.controlled_load_class()) {
            let last = self.classes();
            format!("controlled_load_class: `delay_bounds` gives only classes 1 to {last}")
        } else if !(Nanos::from_secs(1)..=Nanos::from_secs(600)).contains(&window) {
            format!("measurement_window: {window} is not from 1 s to 10 min")
        } else if !(1..=MAX_RESERVATIONS).contains(&most) {
            format!("max_reservations: {most} is not from 1 to {MAX_RESERVATIONS}")
        } else if self.message_rate == 0 {
            "message_rate: it cannot be 0; set `rsvp = false` instead".into()
        } else {
            return Ok(());
        })
    }
}
