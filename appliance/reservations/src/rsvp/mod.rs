//! Follows the RSVP that crosses the wire (RFC 2205), and reserves for it. No I/O and no clock.
//!
//! On a link for which [`Rsvp::intercepts`] holds, each frame of IP protocol 46 is held until its
//! message has been given to [`Rsvp::follow`]. The frame then goes on unchanged, unless flow
//! descriptors of a Resv were refused. A refused change leaves the old reservation in place until
//! its lifetime ends.
//!
//! A Resv travels against its data, so it reserves on the opposite link, where it needs path
//! state. weir is not a hop: it sends no refreshes or teardowns, and the routers time out their
//! own state. Traffic engineering (RFC 3209), bundles and summary refreshes (RFC 2961), fragments,
//! other services and anything malformed pass untouched, and neither make nor refresh state.
//!
//! | limit | beyond it |
//! |---|---|
//! | `message_rate`, once for sessions with a reservation and once for the rest; a message counts once for each of its filters | passed on unexamined |
//! | four paths for each of `max_reservations` | the Path and its Resv are passed on, and reserve nothing |
//! | `max_reservations`; 32 senders or 16 pairs of hops in one reservation | refused |
//! | a refresh period of 10 minutes | counts as 10 minutes |

mod link;
mod message;
mod refusal;
mod session;

use anyhow::{Context, Result, ensure};
use weir_pipeline::{Nanos, Rate, ReservationSettings};

use crate::Reservations;
use link::LinkState;
pub use link::RsvpCounters;
pub use message::{
    Body, FlowDescriptor, Flowspec, Message, RefreshPeriod, SessionId, Style, TokenBucket,
};
pub use refusal::{ErrorCode, RefusedDescriptor};

struct Link {
    opposite: Option<usize>,
    state: Option<LinkState>,
}

/// Every link's reservations, and the RSVP state behind them. Links go by their index.
pub struct Rsvp {
    links: Vec<Link>,
}

impl Rsvp {
    /// Takes, for each link, the one that runs the other way between the same ports.
    pub fn new(opposites: impl IntoIterator<Item = Option<usize>>) -> Self {
        Self {
            links: opposites.into_iter().map(|opposite| Link { opposite, state: None }).collect(),
        }
    }

    /// Takes the opposites anew, as [`Self::new`] did.
    pub fn pair(&mut self, opposites: impl IntoIterator<Item = Option<usize>>) {
        self.links.iter_mut().zip(opposites).for_each(|(link, opposite)| link.opposite = opposite);
    }

    /// Gives `link` a table, or new settings for the one it has. Turning `rsvp` off ends RSVP's
    /// reservations and keeps the operator's. After an error nothing has changed.
    pub fn configure(
        &mut self,
        link: usize,
        settings: ReservationSettings,
        rate: Rate,
    ) -> Result<()> {
        let Link { opposite, state } = self.links.get_mut(link).context("there is no such link")?;
        ensure!(
            opposite.is_some() || !settings.rsvp,
            "rsvp: a Resv travels against the data, so add a link that runs the other way"
        );
        match state {
            None => *state = Some(LinkState::new(Reservations::new(settings, rate)?)),
            Some(state) => {
                state.table.reconfigure(settings, rate)?;
                if !state.table.settings().rsvp {
                    state.sweep(Nanos::NEVER);
                }
            }
        }
        Ok(())
    }

    /// Takes away `link`'s table. A later one counts its ids and generations afresh.
    pub fn unconfigure(&mut self, link: usize) {
        if let Some(link) = self.links.get_mut(link) {
            link.state = None;
        }
    }

    pub fn reservations(&mut self, link: usize) -> Option<&mut Reservations> {
        Some(&mut self.links.get_mut(link)?.state.as_mut()?.table)
    }

    pub fn counters(&self, link: usize) -> Option<RsvpCounters> {
        Some(self.links.get(link)?.state.as_ref()?.counters)
    }

    /// Whether RSVP frames on `link` must go to [`Self::follow`].
    pub fn intercepts(&self, link: usize) -> bool {
        let follows = |link: usize| {
            let state = self.links.get(link).and_then(|link| link.state.as_ref());
            state.is_some_and(|state| state.table.settings().rsvp)
        };
        follows(link) || self.opposite(link).is_some_and(follows)
    }

    /// Ends the state whose refreshes have stopped. Call it about ten times a second.
    pub fn expire(&mut self, now: Nanos) {
        for state in self.links.iter_mut().filter_map(|link| link.state.as_mut()) {
            state.expire(now);
        }
    }

    /// Takes a message that arrived on `link`, and returns the flow descriptors that it refuses.
    pub fn follow(&mut self, now: Nanos, link: usize, message: Message) -> Vec<RefusedDescriptor> {
        let data_link = if message.is_upstream { self.opposite(link) } else { Some(link) };
        let state = data_link.and_then(|link| self.links.get_mut(link)?.state.as_mut());
        let Some(state) = state.filter(|state| state.table.settings().rsvp) else {
            return Vec::new();
        };
        let refused = state.follow(now, message);
        state.counters.not_understood += u64::from(refused.is_none());
        refused.unwrap_or_default()
    }

    pub fn opposite(&self, link: usize) -> Option<usize> {
        self.links.get(link)?.opposite
    }
}
