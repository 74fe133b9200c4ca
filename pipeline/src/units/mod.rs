//! Quantities as users write them and as the packet path counts them.

mod depth;
mod probability;
mod rate;
mod size;
mod text;
mod time;
mod weight;

pub(crate) use depth::{Backlog, Depth};
pub(crate) use probability::Probability;
pub use rate::Rate;
pub(crate) use rate::{ByteTime, MIN_RATE};
pub use size::Bytes;
pub(crate) use text::{by_name_or_table, deserialize_from_text, from_text};
pub use time::Nanos;
pub(crate) use time::Ticks;
pub(crate) use weight::Weight;
