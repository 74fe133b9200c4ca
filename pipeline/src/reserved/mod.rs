//! Reserved flows: guaranteed service (RFC 2212) and the predictive classes, of which controlled
//! load (RFC 2211) is one. The ingress finds and polices them, and `scheduler::reserved` serves
//! them first.

mod flows;
mod service;

mod settings;

pub(crate) use flows::Reservation;
pub use flows::{ReservedFlow, ReservedFlows};
pub use service::ServiceUsage;
pub(crate) use service::{GUARANTEED, RATE_STEPS, SERVICES, ServiceClass, ServiceStats, rate_at};

pub use settings::{MAX_PREDICTIVE_CLASSES, ReservationAdmission, ReservationSettings};
