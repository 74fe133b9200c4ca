//! The control socket's messages: one line of JSON each way. See docs/control.md.

mod edits;
mod flow_filter;
mod flows;
mod listings;
mod signalling;
mod status;
mod subscriber;
mod tokens;
mod top;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use weir_reservations::ReservationId;

pub use edits::{
    Edit, Edited, MAX_EDITS, RateEdit, Refusal, RefusalKind, SiteEdit, SubscriberEdit,
};
pub use flow_filter::{DEFAULT_LIMIT, FlowFilter, MAX_LIMIT, protocol_name, protocol_number};
pub use flows::{Flow, FlowState, Flows};
pub use listings::{
    DEFAULT_PAGE, ListedSite, ListedSubscriber, MAX_PAGE, Origin, Origins, Page, Rates, SiteList,
    Source, SubscriberList,
};
pub use signalling::{
    BgpSummary, Changed, LinkReservation, Neighbour, NeighbourStatus, ReservationList, SessionState,
};
pub use status::{
    CoreLoad, LinkStatus, MemberStatus, PortStatus, ServicesState, ServicesStatus, Status,
    StoreState, StoreStatus, UnknownAddress, Unparsed, Unplanned,
};
pub use subscriber::{Service, SubscriberStatus};
pub use tokens::{NewToken, Role, TokenHolder, TokenList};
pub use top::{LaneDelay, LinkActivity, SubscriberActivity, Top};

/// Fields may be added within a version, and none is removed or changes its meaning.
pub const VERSION: u64 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    Status,
    Reload {
        #[serde(default)]
        force: bool,
    },
    Top,
    Flows(FlowFilter),
    /// By circuit ID, name or address.
    Subscriber {
        id: String,
        /// By ID alone.
        #[serde(default)]
        exact: bool,
        /// Answers at once, without the present rate and delay, which take half a second.
        #[serde(default)]
        at_once: bool,
    },
    Subscribers(Page),
    Site {
        name: String,
    },
    Sites(Page),
    /// All of them, or none.
    Edit {
        edits: Vec<Edit>,
    },
    Tokens,
    AddToken {
        name: String,
        role: Role,
    },
    RemoveToken {
        name: String,
    },
    Reservations,
    AddReservation {
        link: String,
        reservation: weir_reservations::Request,
    },
    RemoveReservation {
        link: String,
        id: ReservationId,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    pub(super) version: u64,
    pub(super) ok: bool,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub result: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub subscribers: usize,
    pub warnings: Vec<String>,
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, String> {
        let example = r#"write a line like {"version":1,"command":"status"}"#;
        let request: Value = serde_json::from_slice(line)
            .map_err(|error| format!("this is not JSON ({error}); {example}"))?;
        match request.get("version") {
            Some(version) if *version == VERSION => {}
            Some(version) => {
                return Err(format!("this weir speaks version {VERSION}, not {version}"));
            }
            None => return Err(format!("the request has no version; {example}")),
        }
        serde_json::from_value(request).map_err(|error| error.to_string())
    }
}

impl From<Result<Value, String>> for Reply {
    fn from(outcome: Result<Value, String>) -> Self {
        let (ok, error) = (outcome.is_ok(), outcome.as_ref().err().cloned());
        Self { version: VERSION, ok, result: outcome.unwrap_or_default(), error }
    }
}
