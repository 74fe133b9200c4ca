//! All on a link of a million bytes a second, of which 750,000 can be reserved.

use weir_pipeline::{Nanos, Rate};
use weir_protocol::services::RsvpFrame;
use weir_reservations::Service;
use weir_reservations::rsvp::{Rsvp, RsvpCounters};

use super::super::{decode, refuse};
use super::*;

const DATA: usize = 0;
const BACK: usize = 1;
const V4: Session = Session { ipv6: false, port: 1 };
const V6: Session = Session { ipv6: true, port: 1 };

struct Wire {
    rsvp: Rsvp,
    now: Nanos,
}

impl Wire {
    fn new(settings: &str) -> Self {
        let mut wire = Self { rsvp: Rsvp::new([Some(BACK), Some(DATA)]), now: Nanos::ZERO };
        wire.configure(&format!("rsvp = true\n{settings}"));
        wire
    }

    fn with_senders(session: Session, senders: &[u8]) -> Self {
        let mut wire = Self::new("");
        senders.iter().for_each(|&sender| wire.passes(DATA, session.path(sender)));
        wire
    }

    fn configure(&mut self, settings: &str) {
        self.rsvp.configure(DATA, toml::from_str(settings).unwrap(), Rate(8_000_000)).unwrap();
    }

    /// The frames that go out for one that arrives, each with its link.
    fn cross(&mut self, link: usize, frame: &[u8], ip_offset: usize) -> Vec<(usize, Vec<u8>)> {
        let frame = RsvpFrame { bytes: frame.to_vec(), ip_offset };
        let refused = self.rsvp.follow(self.now, link, decode(&frame));
        if refused.is_empty() {
            return vec![(link, frame.bytes)];
        }
        refuse(&frame, &refused).unwrap().frames(link, self.rsvp.opposite(link).unwrap())
    }

    #[track_caller]
    fn passes(&mut self, link: usize, frame: Vec<u8>) {
        assert_eq!(self.cross(link, &frame, IP_OFFSET), [(link, frame)]);
    }

    #[track_caller]
    fn refuses(&mut self, session: Session, options: u8, flows: &[Vec<u8>], error: [u8; 4]) {
        let sent = self.cross(BACK, &session.resv(options, flows), IP_OFFSET);
        assert_eq!(sent, [(DATA, session.resv_err(error, options, flows))]);
    }

    fn advance_to(&mut self, millis: u64) {
        self.now = Nanos::from_millis(millis);
        self.rsvp.expire(self.now);
    }

    /// Each reservation's bytes a second, and its number of senders.
    fn reserved(&mut self) -> Vec<(u64, usize)> {
        let table = self.rsvp.reservations(DATA).unwrap().enforced();
        table.iter().map(|(_, it)| (it.rate_bps / 8, it.filter.senders.len())).collect()
    }

    fn counters(&self) -> RsvpCounters {
        self.rsvp.counters(DATA).unwrap()
    }
}

#[test]
fn a_resv_reserves_on_the_link_of_its_data() {
    for (session, destination) in [(V4, "192.0.2.99"), (V6, "2001:db8::63")] {
        let mut wire = Wire::with_senders(session, &[10]);
        wire.passes(BACK, session.resv(FF, &[guaranteed(8000.0, 12_000.0), session.filter(10)]));
        let request = wire.rsvp.reservations(DATA).unwrap().list(wire.now).remove(0).request;
        let filter = &request.filter;
        assert_eq!(filter.destination.to_string(), destination);
        assert_eq!((filter.protocol, filter.port, filter.senders[0].port), (17, Some(1), Some(7)));
        assert_eq!(request.service, Service::Guaranteed);
        assert_eq!((request.rate_bps, request.depth_bytes), (96_000, 2000));
    }
}

#[test]
fn state_lasts_five_and_a_quarter_refresh_periods() {
    let mut wire = Wire::with_senders(V4, &[10]);
    let resv = V4.resv(FF, &[controlled_load(1000.0), V4.filter(10)]);
    wire.passes(BACK, resv.clone());
    wire.advance_to(100_000);
    wire.passes(BACK, resv);
    wire.advance_to(150_000);
    wire.passes(DATA, V4.path(10));
    wire.advance_to(257_400);
    assert_eq!(wire.rsvp.reservations(DATA).unwrap().generation(), 1);
    wire.advance_to(257_500);
    assert_eq!((wire.reserved(), wire.counters().paths), (vec![], 1));
    wire.passes(BACK, V4.resv(WF, &[controlled_load(1000.0)]));
    wire.advance_to(307_500);
    assert_eq!((wire.reserved(), wire.counters().paths), (vec![], 0));
}

#[test]
fn each_refusal_has_its_resv_err() {
    for session in [V4, V6] {
        let flow = |flowspec| [flowspec, session.filter(10)];
        let mut wire = Wire::new("delay_bounds = ['1ms']");
        wire.passes(DATA, session.path(10));
        // 2,000 bytes take 2 ms.
        wire.refuses(session, FF, &flow(controlled_load(1.0)), [0, 1, 0, 1]);
        wire.refuses(session, FF, &flow(guaranteed(1.0, 750_001.0)), [0, 1, 0, 2]);
        wire.passes(BACK, session.resv(FF, &flow(guaranteed(1.0, 750_000.0))));
        wire.refuses(session, FF, &flow(guaranteed(1.0, 750_001.0)), [1, 1, 0, 2]);
        wire.refuses(session, WF, &[guaranteed(1.0, 1.0)], [0, 5, 0, FF]);
        assert_eq!((wire.reserved(), wire.counters().refused), (vec![(750_000, 1)], 4));
    }
}

#[test]
fn a_resv_whose_path_was_not_seen_goes_on_and_reserves_nothing() {
    let mut wire = Wire::new("");
    let flow = [controlled_load(1000.0), V4.filter(10)];
    wire.passes(BACK, V4.resv(FF, &flow));
    wire.passes(DATA, V4.path(11));
    wire.passes(BACK, V4.resv(SE, &flow));
    assert_eq!((wire.reserved(), wire.counters().without_path), (vec![], 2));
}

#[test]
fn short_packets_must_fit_on_the_wire() {
    // Packets of 42 bytes take 84 of the link's million a second.
    let of_short_packets = |rate| {
        let mut flowspec = guaranteed(1.0, rate);
        flowspec[31] = 42;
        [flowspec, V4.filter(10)]
    };
    let mut wire = Wire::with_senders(V4, &[10]);
    wire.refuses(V4, FF, &of_short_packets(500_001.0), [0, 1, 0, 2]);
    wire.passes(BACK, V4.resv(FF, &of_short_packets(500_000.0)));
}

#[test]
fn a_reservation_keeps_its_class_when_that_of_new_ones_changes() {
    let mut wire = Wire::with_senders(V4, &[10]);
    let resv = V4.resv(WF, &[controlled_load(1000.0)]);
    wire.passes(BACK, resv.clone());
    wire.configure("rsvp = true\ndelay_bounds = ['1ms', '100ms']\ncontrolled_load_class = 1");
    wire.passes(BACK, resv);
    assert_eq!(wire.reserved(), [(1000, 0)]);
}

#[test]
fn impossible_numbers_are_a_bad_flowspec() {
    let mut wire = Wire::with_senders(V4, &[10]);
    let spec = |numbers| intserv(9, 5, &token_bucket(numbers));
    let mut flowspecs =
        vec![guaranteed(9.0, 8.0), spec([9.0, 9.0, 8.0]), spec([9.0, 9.0, f32::NAN])];
    for bad in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY, f32::MAX, -1.0, 0.0, 1e-40] {
        flowspecs.extend([controlled_load(bad), guaranteed(1.0, bad), spec([1.0, bad, 1.0])]);
    }
    for flowspec in flowspecs {
        wire.refuses(V4, WF, &[flowspec], [0, 21, 0, 3]);
    }
}

#[test]
fn fixed_filters_are_admitted_one_by_one() {
    for session in [V4, V6] {
        let mut wire = Wire::with_senders(session, &[10, 11, 12]);
        let [a, b, c] = [10, 11, 12].map(|sender| session.filter(sender));
        let flowspec = controlled_load(300e3);
        let all = session.resv(FF, &[flowspec.clone(), a.clone(), b.clone(), c.clone()]);
        let onward = session.resv(FF, &[flowspec.clone(), a.clone(), b]);
        let back = session.resv_err([0, 1, 0, 2], FF, &[flowspec, c]);
        assert_eq!(wire.cross(BACK, &all, IP_OFFSET), [(BACK, onward), (DATA, back)]);
        assert_eq!(wire.reserved(), [(300_000, 1); 2]);
        wire.passes(BACK, session.resv_tear(DOWNSTREAM, FF, &[a]));
        assert_eq!(wire.reserved(), [(300_000, 1)]);
    }
}

#[test]
fn shared_requests_merge_to_the_largest_for_all_their_senders() {
    let mut wire = Wire::with_senders(V4, &[10, 11, 12]);
    wire.passes(BACK, V4.resv_from(3, SE, &[controlled_load(5000.0), V4.filter(12)]));
    wire.passes(BACK, V4.resv(SE, &[controlled_load(1000.0), V4.filter(10), V4.filter(11)]));
    assert_eq!(wire.reserved(), [(5000, 3)]);
    wire.refuses(V4, SE, &[guaranteed(1.0, 1.0), V4.filter(10)], [1, 21, 0, 1]);
    wire.passes(BACK, V4.resv_tear(3, SE, &[V4.filter(12), V4.filter(10)]));
    assert_eq!(wire.reserved(), [(1000, 2)]);
    wire.passes(DATA, V4.path_tear(DOWNSTREAM, 10));
    assert_eq!(wire.reserved(), [(1000, 2)], "only the previous hop can tear a path");
    wire.passes(DATA, V4.path_tear(UPSTREAM, 10));
    assert_eq!(wire.reserved(), [(1000, 1)]);
    wire.passes(DATA, V4.path_tear(UPSTREAM, 11));
    assert_eq!((wire.reserved(), wire.counters().paths), (vec![], 1));
}

#[test]
fn a_wildcard_gets_no_more_than_its_senders_send() {
    let mut wire = Wire::with_senders(V4, &[10]);
    let resv = V4.resv(WF, &[controlled_load(700e3)]);
    wire.passes(BACK, resv.clone());
    assert_eq!(wire.reserved(), [(400_000, 0)]);
    wire.passes(DATA, V4.path(11));
    wire.passes(BACK, resv);
    assert_eq!(wire.reserved(), [(700_000, 0)]);
    wire.passes(BACK, V4.resv_tear(DOWNSTREAM, WF, &[]));
    assert_eq!(wire.reserved(), []);
}

#[test]
fn errors_and_what_is_not_understood_pass_and_change_nothing() {
    let mut wire = Wire::with_senders(V4, &[10]);
    wire.passes(BACK, V4.resv(WF, &[controlled_load(1000.0)]));
    wire.passes(DATA, V4.resv_err([0, 1, 0, 2], WF, &[controlled_load(1000.0)]));
    wire.passes(BACK, V4.frame(3, (DOWNSTREAM, UPSTREAM), &[V4.addressed(6, 2, [0, 2, 0, 0])]));
    wire.passes(DATA, V4.frame(20, (UPSTREAM, DOWNSTREAM), &[]));
    wire.passes(BACK, V4.resv(WF, &[intserv(9, 6, &[])]));
    let larger = V4.resv(WF, &[controlled_load(2000.0)]);
    for corrupt in [IP_OFFSET + 8, larger.len() - 1] {
        let mut frame = larger.clone();
        frame[corrupt] ^= 1;
        wire.passes(BACK, frame);
    }
    (0..larger.len()).for_each(|length| wire.passes(BACK, larger[..length].to_vec()));
    assert_eq!((wire.reserved(), wire.counters().error_messages), (vec![(1000, 0)], 2));
}

#[test]
fn state_is_bounded() {
    let mut wire = Wire::new("max_reservations = 1");
    let session = |port| Session { port, ..V4 };
    (1..=5).for_each(|port| wire.passes(DATA, session(port).path(10)));
    assert_eq!((wire.counters().paths, wire.counters().paths_not_kept), (4, 1));
    let flow = [controlled_load(1.0)];
    (3..19).for_each(|hop| wire.passes(BACK, V4.resv_from(hop, WF, &flow)));
    wire.refuses(V4, WF, &flow, [1, 1, 0, 0]);
    wire.refuses(session(2), WF, &flow, [0, 1, 0, 0]);
}

#[test]
fn a_flood_passes_unexamined_and_does_not_starve_reserved_sessions() {
    let mut wire = Wire::new("message_rate = 10");
    wire.passes(DATA, V4.path(10));
    wire.passes(BACK, V4.resv(WF, &[controlled_load(1000.0)]));
    (2..102).for_each(|port| wire.passes(DATA, Session { port, ..V4 }.path(10)));
    assert_eq!((wire.counters().paths, wire.counters().rate_limited), (9, 92));
    wire.passes(BACK, V4.resv(WF, &[controlled_load(2000.0)]));
    assert_eq!(wire.reserved(), [(2000, 0)]);
    wire.advance_to(500);
    (2..102).for_each(|port| wire.passes(DATA, Session { port, ..V4 }.path(11)));
    assert_eq!(wire.counters().paths, 14);
}

#[test]
fn turning_rsvp_off_ends_its_reservations() {
    let mut wire = Wire::with_senders(V4, &[10]);
    let resv = V4.resv(WF, &[controlled_load(1000.0)]);
    wire.passes(BACK, resv.clone());
    assert!(wire.rsvp.intercepts(DATA) && wire.rsvp.intercepts(BACK));
    wire.configure("");
    wire.passes(BACK, resv);
    assert!(wire.reserved().is_empty() && !wire.rsvp.intercepts(BACK));
    wire.rsvp.unconfigure(DATA);
    assert!(wire.rsvp.reservations(DATA).is_none());
    let on = toml::from_str("rsvp = true").unwrap();
    assert!(Rsvp::new([None]).configure(0, on, Rate(1)).is_err());
}

#[test]
fn mutated_frames_never_panic_overbook_or_leave_state_behind() {
    let mut seeds = Vec::new();
    for session in [V4, V6] {
        let filters = [session.filter(10), session.filter(11)].concat();
        seeds.extend([10, 11].map(|sender| (DATA, session.path(sender))));
        seeds.push((DATA, session.path_tear(UPSTREAM, 10)));
        for (options, filters) in [(FF, filters.clone()), (SE, filters), (WF, vec![])] {
            for flowspec in [controlled_load(90e3), guaranteed(10e3, 200e3)] {
                seeds.push((BACK, session.resv(options, &[flowspec, filters.clone()])));
            }
            seeds.push((BACK, session.resv_tear(DOWNSTREAM, options, &[filters])));
        }
    }
    let mut wire = Wire::new("max_reservations = 16");
    let mut random = fastrand::Rng::with_seed(2205);
    let mut rounds_reserved = 0;
    for round in 0..100_000 {
        let (link, mut frame) = random.choice(&seeds).unwrap().clone();
        // Without its checksum, the mutations reach the message.
        let options = usize::from(link == DATA);
        let header = if frame[16] == 8 { 20 + 4 * options } else { 40 + 8 * options };
        frame[IP_OFFSET + header + 2..][..2].fill(0);
        for _ in 0..random.u8(..3) {
            let at = random.usize(..frame.len());
            frame[at] = if random.bool() { random.u8(..) } else { random.u8(..13) };
        }
        let offset = if random.u8(..) == 0 { random.usize(..300) } else { IP_OFFSET };
        wire.advance_to(round * 500);
        let sent = wire.cross(link, &frame, offset);
        assert!(link == BACK || sent == [(DATA, frame)]);
        let reserved = wire.reserved();
        assert!(reserved.iter().map(|(rate, _)| rate).sum::<u64>() <= 750_000);
        assert!(reserved.len() <= 16 && wire.counters().paths <= 64);
        rounds_reserved += usize::from(!reserved.is_empty());
    }
    assert!(rounds_reserved > 10_000 && wire.counters().refused > 10_000);
    wire.advance_to(50_000_000 + 3_150_000);
    assert_eq!((wire.reserved(), wire.counters().paths), (vec![], 0));
}
