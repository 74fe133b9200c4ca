//! A `[flows.NAME]` table, once it has been checked: any number of flows that are alike.

use std::path::PathBuf;

use serde::{Deserialize, Deserializer, de};
use weir_pipeline::{Bytes, Nanos, Rate};

use super::addresses::Addresses;

pub(crate) struct Flow {
    pub(crate) name: String,
    pub(crate) group: Option<String>,
    pub(crate) model: Model,
    /// Indices of links.
    pub(crate) path: Vec<usize>,
    /// If it is empty, acknowledgements take the path's delay and meet no queue.
    pub(crate) return_path: Vec<usize>,
    /// Beyond the links', each way.
    pub(crate) delay: Nanos,
    /// How long the path's slowest link takes to send a full frame.
    pub(crate) frame_time: Nanos,
    /// The flows that are there from `start`.
    pub(crate) count: usize,
    /// Flows a second that come in a Poisson process.
    pub(crate) arrival_rate: Option<f64>,
    /// The mean of an exponential distribution.
    pub(crate) lifetime: Option<Nanos>,
    pub(crate) start: Nanos,
    pub(crate) start_spread: Nanos,
    pub(crate) stop: Nanos,
    pub(crate) src: Addresses,
    pub(crate) dst: Addresses,
    pub(crate) dst_port: Option<u16>,
    pub(crate) vlan: Option<u16>,
    pub(crate) dscp: u8,
    /// Bytes in a full frame, and those of them that are headers.
    pub(crate) packet_size: u32,
    pub(crate) header_size: u32,
}

impl Flow {
    /// Its settings, if it is TCP with a `size`.
    pub(crate) fn transfer(&self) -> Option<&Tcp> {
        if let Model::Tcp(tcp) = &self.model { tcp.size.and(Some(tcp)) } else { None }
    }
}

pub(crate) enum Model {
    Constant {
        rates: Rates,
        jitter: f64,
    },
    Poisson {
        rates: Rates,
    },
    Voice {
        rate: Rate,
        on: Nanos,
        off: Nanos,
    },
    /// The DSCPs of I, P and B pictures.
    Video {
        dscps: [u8; 3],
    },
    Capture {
        file: PathBuf,
    },
    Tcp(Tcp),
}

/// Each rate with the time from which it holds, in order. The first holds from zero.
pub(crate) type Rates = Vec<(Nanos, Rate)>;

#[derive(Clone, Copy)]
pub(crate) struct Tcp {
    pub(crate) control: Control,
    pub(crate) ecn: bool,
    pub(crate) sack: bool,
    pub(crate) timestamps: bool,
    pub(crate) min_timeout: Nanos,
    /// How long a receiver waits for a second segment before it answers the first.
    pub(crate) ack_delay: Nanos,
    /// Both in segments.
    pub(crate) initial_window: u32,
    pub(crate) max_window: u64,
    /// Without one, the flow always has data.
    pub(crate) size: Option<Size>,
    /// Its user gives up once it has fallen `time` behind `rate`, however far ahead it once was.
    pub(crate) patience: Option<Allowance>,
    /// Its user gives up after `time`, plus what its size would take at `rate`.
    pub(crate) deadline: Option<Allowance>,
}

/// How long a user waits for a transfer.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Allowance {
    pub(crate) time: Nanos,
    pub(super) rate: Option<Rate>,
}

impl Allowance {
    /// The time that so many bytes earn.
    pub(crate) fn earned_by(self, bytes: u64) -> Nanos {
        self.rate.map_or(Nanos::ZERO, |rate| rate.time_for(bytes))
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Control {
    Reno,
    #[default]
    Cubic,
}

/// A Pareto distribution that is cut off at `max`. If the two bounds are equal, a fixed size.
#[derive(Clone, Copy, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub(crate) struct Size {
    pub(super) shape: f64,
    pub(super) min: Bytes,
    pub(super) max: Bytes,
}

impl Size {
    /// The size that the share `tail` of all flows exceeds.
    pub(crate) fn exceeded_by(self, tail: f64) -> u64 {
        ((self.min.0 as f64 * tail.powf(-1.0 / self.shape)) as u64).clamp(self.min.0, self.max.0)
    }

    /// The mean number of segments, each flow's last being whole or not.
    pub(super) fn mean_segments(self, segment: u32) -> f64 {
        // The tail is integrated on a logarithmic scale, where the rare large flows show.
        const STEPS: u32 = 20_000;
        let last = self.shape * (self.max.0 as f64 / self.min.0 as f64).ln();
        let tail = |step: f64| (-last * step / f64::from(STEPS)).exp();
        let segments = |bytes: u64| bytes.div_ceil(segment.into()) as f64;
        let steps = (0..STEPS).map(f64::from).map(|step| {
            (tail(step) - tail(step + 1.0)) * segments(self.exceeded_by(tail(step + 0.5)))
        });
        steps.sum::<f64>() + tail(STEPS.into()) * segments(self.max.0)
    }

    pub(super) fn mean_bytes(self) -> f64 {
        self.mean_segments(1)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Forms;

        impl<'de> de::Visitor<'de> for Forms {
            type Value = Size;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str(r#""1MB", or { shape = 1.5, min = "8kB", max = "1MB" }"#)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
                let size = text.parse().map_err(E::custom)?;
                Ok(Size { shape: 1.0, min: size, max: size })
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Size, A::Error> {
                Size::deserialize(de::value::MapAccessDeserializer::new(table))
            }
        }
        input.deserialize_any(Forms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mean_size_is_that_of_the_closed_form() {
        // min + min / (shape - 1) * (1 - (min / max)^(shape - 1))
        let size = Size { shape: 1.5, min: Bytes(10_000), max: Bytes(1_000_000) };
        assert!((size.mean_bytes() - 28_000.0).abs() < 2.0, "{}", size.mean_bytes());
        let fixed = Size { shape: 1.0, min: Bytes(2500), max: Bytes(2500) };
        assert_eq!(fixed.mean_segments(1000), 3.0);
    }
}
