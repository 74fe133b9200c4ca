//! Why a flow descriptor is refused, in RSVP's terms (RFC 2205, appendix B).

use serde::{Deserialize, Serialize};

use super::message::Style;
use crate::Refusal;

#[derive(Debug, Serialize, Deserialize)]
pub struct RefusedDescriptor {
    /// Among those of its Resv.
    pub index: usize,
    pub error: ErrorCode,
    /// An earlier reservation is still in place.
    pub in_place: bool,
}

/// An ERROR_SPEC's code and value.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ErrorCode(pub u8, pub u16);

impl ErrorCode {
    /// Admission control failed, and no sub-code says why: a table is full.
    pub(super) const NO_ROOM: Self = Self(1, 0);
    const DELAY_BOUND: Self = Self(1, 1);
    const BANDWIDTH: Self = Self(1, 2);
    pub(super) const SERVICE_CONFLICT: Self = Self(21, 1);
    pub(super) const BAD_FLOWSPEC: Self = Self(21, 3);

    pub(super) fn conflicts_with(existing: Style) -> Self {
        Self(5, existing as u16)
    }
}

impl From<Refusal> for ErrorCode {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Bandwidth { .. } => Self::BANDWIDTH,
            Refusal::Delay { .. } => Self::DELAY_BOUND,
            Refusal::Full { .. } => Self::NO_ROOM,
            Refusal::Invalid(_) => Self::BAD_FLOWSPEC,
        }
    }
}
