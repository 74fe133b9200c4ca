//! RSVP that crosses a pair of links.

use weir_pipeline::{Nanos, Rate};
use weir_protocol::services::RsvpFrame;
use weir_reservations::rsvp::Rsvp;
use weir_services::rsvp::{decode, refuse};

use super::pieces;

const IP_OFFSET: usize = 14;

/// Each piece is a byte that gives the link and the seconds that pass, and then a frame.
pub fn rsvp(input: &[u8]) {
    let (mut rsvp, mut now) = (Rsvp::new([Some(1), Some(0)]), Nanos::ZERO);
    let settings = toml::from_str("rsvp = true\nmax_reservations = 2").unwrap();
    rsvp.configure(0, settings, Rate(8_000_000)).unwrap();
    for (&when, frame) in pieces(input).filter_map(<[u8]>::split_first) {
        let link = usize::from(when & 1);
        now += Nanos::from_secs((when >> 1).into());
        rsvp.expire(now);
        let frame = RsvpFrame { bytes: frame.to_vec(), ip_offset: IP_OFFSET };
        let refused = rsvp.follow(now, link, decode(&frame));
        // Only a Resv, which travels against the data, may be altered or answered.
        assert!(refused.is_empty() || link == 1 && refuse(&frame, &refused).is_some());
    }
    rsvp.expire(now + Nanos::from_secs(24 * 3600));
    assert_eq!(rsvp.counters(0).unwrap().paths, 0, "path state outlives its refreshes");
}
