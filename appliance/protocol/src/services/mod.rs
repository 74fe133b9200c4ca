//! What the forwarder and the services process say to each other. Both are the same binary, so these
//! messages have no version.
//!
//! Each concern has a [`Channel`] of its own, so that a slow one holds up no other:
//!
//! | who asks | request | reply |
//! |---|---|---|
//! | the forwarder | [`Command`] | [`Report`] |
//! | the forwarder | [`RsvpRequest`] | [`RsvpReply`] |
//! | the services | [`Query`] | [`Answer`] |
//! | the services | [`RouteUpdate`], or `None` without BGP | nothing, once it is in force |
//! | the services | nothing, with the far end of a new channel | nothing, once that is served |
//! | the services, on each such channel | [`Call`] | [`CallReply`] |
//!
//! The first is the standard input of the services process, and brings it the others.

mod calls;
mod channel;
pub mod radius;
mod routes;
mod scrape;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use weir_files::config::bgp::BgpSettings;
use weir_files::config::radius::RadiusConfiguration;
use weir_files::config::web::WebConfiguration;
use weir_reservations::rsvp::{Message, RefusedDescriptor};

use crate::control::BgpSummary;
pub use calls::{Call, CallReply, MAX_CALL_CHANNELS};
pub use channel::Channel;
pub use routes::{RouteUpdate, Routes};
pub use scrape::{
    ClassFigures, LinkFigures, LinkUsage, PortFigures, ReservationFigures, Scrape, SubscriberScrape,
};

#[derive(Serialize, Deserialize)]
pub enum Command {
    /// It comes with the other four channels, in the table's order, and the metrics' listener.
    Start,
    /// If BGP is to begin, it comes with a socket that is bound to `listen`.
    ConfigureBgp(Box<BgpConfiguration>),
    /// It comes with a bound socket for each of them that is present, in their order.
    ConfigureListeners(Box<Listeners>),
    Report,
}

#[derive(Serialize, Deserialize)]
pub struct BgpConfiguration {
    /// Counts the changes, so that the forwarder can tell whether the latest has been taken.
    pub generation: u64,
    pub settings: Option<BgpSettings>,
    /// What an earlier services process had learnt, and for how much longer that holds.
    pub stale_routes: Option<(Arc<Routes>, Duration)>,
}

/// The services that take changes from the network.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Listeners {
    /// Counts the reloads, each of which tries both afresh. It is 0 if neither is wanted.
    pub generation: u64,
    pub web: Option<WebConfiguration>,
    pub radius: Option<RadiusConfiguration>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Report {
    /// Why the command failed, if it did. It then changed nothing.
    pub error: Option<String>,
    pub bgp_generation: u64,
    pub listeners_generation: u64,
    /// Without `prefixes_in_force`, which the forwarder knows.
    pub bgp: Option<BgpSummary>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct RsvpFrame {
    /// From the Ethernet header on.
    pub bytes: Vec<u8>,
    pub ip_offset: usize,
}

#[derive(Serialize, Deserialize)]
pub enum RsvpRequest {
    Decode(Vec<RsvpFrame>),
    /// A Resv, and what is refused of it.
    Refuse(RsvpFrame, Vec<RefusedDescriptor>),
}

#[derive(Serialize, Deserialize)]
pub enum RsvpReply {
    /// One for each frame.
    Decoded(Vec<Message>),
    Refused(Option<Replacement>),
}

/// The frames that go out in place of a refused Resv.
#[derive(Serialize, Deserialize)]
pub struct Replacement {
    /// The Resv with only its admitted flow descriptors, if there are any.
    pub onward: Option<Vec<u8>>,
    /// A ResvErr for each of the others.
    pub back: Vec<Vec<u8>>,
}

impl Replacement {
    /// Each with its link, for a Resv that arrived on `link`.
    pub fn frames(self, link: usize, opposite: usize) -> Vec<(usize, Vec<u8>)> {
        let onward = self.onward.into_iter().map(|frame| (link, frame));
        onward.chain(self.back.into_iter().map(|frame| (opposite, frame))).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub enum Query {
    Health,
    Metrics,
    Subscribers,
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    /// Every packet core has answered.
    Healthy,
    Metrics(Box<Scrape>),
    Subscribers(SubscriberScrape),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bgp_table_arrives_as_it_was_written() {
        let text = "listen = '[::]:179'\nasn = 64500\nrouter_id = '192.0.2.1'\nstale_time = '1234567us'\n\
            neighbours = [{ address = '2001:db8::2', asn = 1, password = 'secret' }]\n\
            rules = [{ class = 'a', community = '65535:1', as_path = '^1_[0-9_]*_4$', by = 'source' },\
                     { class = 'b', large_community = '4200000000:1:2', as_path = '7' }]";
        let settings: BgpSettings = toml::from_str(text).unwrap();
        let sent = rmp_serde::to_vec(&settings).unwrap();
        assert_eq!(rmp_serde::from_slice::<BgpSettings>(&sent).unwrap(), settings);
    }
}
