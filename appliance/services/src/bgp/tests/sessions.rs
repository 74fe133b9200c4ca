use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use weir_protocol::control::SessionState;

use super::super::{Bgp, BgpSettings, Routes, md5};
use super::*;

const PATIENCE: Duration = Duration::from_secs(20);
const TWO_NEIGHBOURS: &str =
    "neighbours = [{ address = '127.0.0.2', asn = 70000 }, { address = '127.0.0.3', asn = 70000 }]";
const RULES: &str = "rules = [
    { community = '60:1', class = 'gold' },
    { large_community = '70000:1:2', class = 'silver' },
    { as_path = '_9$', class = 'bronze', by = 'source' },
]";

fn settings(lines: &[&str]) -> BgpSettings {
    let common = "listen = '127.0.0.1:0'\nasn = 4200000000\nrouter_id = '192.0.2.9'\n";
    toml::from_str(&format!("{common}batch_delay = '10ms'\n{}", lines.join("\n"))).unwrap()
}

struct Weir {
    bgp: Bgp,
    changes: Receiver<()>,
}

impl Weir {
    fn start(lines: &[&str]) -> Self {
        Self::start_with(lines, None)
    }

    fn start_with(lines: &[&str], stale: Option<(Arc<Routes>, Duration)>) -> Self {
        let ((changed, changes), settings) = (mpsc::channel(), settings(lines));
        let socket = Socket::new(Domain::for_address(settings.listen), Type::STREAM, None).unwrap();
        socket.bind(&settings.listen.into()).unwrap();
        let bgp = Bgp::start(settings, socket, stale, move || changed.send(()).unwrap_or(()));
        Self { bgp: bgp.unwrap(), changes }
    }

    /// Follows the notifications until the routes read `expected`.
    fn await_routes(&self, expected: &str) {
        let mut routes = String::new();
        while routes != expected {
            assert!(self.changes.recv_timeout(PATIENCE).is_ok(), "{routes}, not {expected}");
            routes = print(&self.bgp.routes().routes);
        }
    }

    fn dial(&self, host: u8, key: Option<&[u8]>, patience: Duration) -> io::Result<Router> {
        let to = self.bgp.status().listen.unwrap();
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into())?;
        key.map(|key| md5::set_key(&socket, to.ip(), key)).transpose()?;
        socket.connect_timeout(&to.into(), patience)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Router(socket.into()))
    }

    fn connect(&self, host: u8) -> Router {
        self.dial(host, None, PATIENCE).unwrap()
    }

    fn peer(&self, host: u8) -> Router {
        self.connect(host).establish(90)
    }
}

fn print(routes: &Routes) -> String {
    let classes = |list: &[(ipnet::IpNet, Option<u16>)]| {
        let name = |class: Option<u16>| class.map_or("-", |class| &routes.classes[class as usize]);
        list.iter().map(|&(prefix, class)| format!("{prefix} {}", name(class))).collect::<Vec<_>>()
    };
    let labels = routes.labelled.iter().map(|(prefix, labels)| format!("{prefix} {labels:?}"));
    let lists = [classes(&routes.by_destination), classes(&routes.by_source), labels.collect()];
    lists.map(|list| list.join(", ")).join("|")
}

struct Router(TcpStream);

impl Router {
    fn send(&mut self, kind: u8, body: &[u8]) {
        let length = (19 + body.len() as u16).to_be_bytes();
        self.0.write_all(&[&[0xff; 16][..], &length, &[kind], body].concat()).unwrap();
    }

    fn receive(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut header = [0; 19];
        self.0.read_exact(&mut header).ok()?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - 19];
        self.0.read_exact(&mut body).ok()?;
        Some((header[18], body))
    }

    fn open(&mut self, asn: u32, hold: u8) {
        let fixed = [4, 0x5b, 0xa0, 0, hold, 192, 0, 2, 1, 8, 2, 6, 65, 4];
        self.send(1, &[&fixed[..], &asn.to_be_bytes()].concat());
    }

    fn establish(mut self, hold: u8) -> Self {
        self.open(70_000, hold);
        let (kind, open) = self.receive().unwrap();
        assert_eq!((kind, &open[..9]), (1, &[4, 0x5b, 0xa0, 0, 90, 192, 0, 2, 9][..]));
        assert!(open.ends_with(&[65, 4, 0xfa, 0x56, 0xea, 0]));
        assert_eq!(self.receive(), Some((4, vec![])));
        self.send(4, &[]);
        self
    }

    fn announce(&mut self, as_path: &[u32], more: Vec<u8>, prefixes: &[u8]) {
        self.send(2, &update(&[], &[mandatory(as_path), more], prefixes));
    }

    /// The code of the NOTIFICATION that ends the session. weir must have announced nothing.
    fn notification(&mut self) -> (u8, u8) {
        loop {
            match self.receive().unwrap() {
                (3, body) => return (body[0], body[1]),
                (kind, _) => assert!(matches!(kind, 1 | 4)),
            }
        }
    }
}

#[test]
fn an_earlier_processs_routes_stay_until_they_are_replaced_or_their_time_is_up() {
    let gold = |prefix: &str| (prefix.parse().unwrap(), Some(0));
    let stale = Routes {
        classes: vec!["gold".into()],
        by_destination: vec![gold("10.0.0.0/8"), gold("11.0.0.0/8"), gold("12.0.0.0/8")],
        by_source: Vec::new(),
        labelled: vec![("12.0.0.0/8".parse().unwrap(), [16].into())],
    };
    let keys = [TWO_NEIGHBOURS, RULES, "keep_stale_labels = true"];
    let weir = Weir::start_with(&keys, Some((stale.into(), PATIENCE * 10)));
    let mut router = weir.peer(2);
    // Neither matches a rule. One lies within a stale route, and the other replaces one.
    router.announce(&[70000], Vec::new(), &[16, 10, 1, 8, 11]);
    weir.await_routes("10.0.0.0/8 gold, 10.1.0.0/16 -, 12.0.0.0/8 gold||12.0.0.0/8 [16]");
    assert_eq!(print(&weir.bgp.routes().without_stale.unwrap()), "||");

    let mut listener = crate::lock(&weir.bgp.listener);
    listener.stale_routes.as_mut().unwrap().1 = std::time::Instant::now();
    drop(listener);
    weir.await_routes("||");
    assert!(weir.bgp.routes().without_stale.is_none());
}

#[test]
fn an_earlier_processs_labels_go_at_once() {
    let prefix = "12.0.0.0/8".parse().unwrap();
    let stale = Routes {
        classes: vec!["gold".into()],
        by_destination: vec![(prefix, Some(0))],
        by_source: Vec::new(),
        labelled: vec![(prefix, [16].into())],
    };
    Weir::start_with(&[RULES], Some((stale.into(), PATIENCE * 10)))
        .await_routes("12.0.0.0/8 gold||");
}

#[test]
fn a_lost_session_keeps_its_classes_but_its_labels_only_if_asked() {
    for (key, labels) in [("", ""), ("keep_stale_labels = true", "10.0.0.0/8 [100]")] {
        let weir = Weir::start(&[TWO_NEIGHBOURS, RULES, "stale_time = '1h'", key]);
        let mut router = weir.peer(2);
        router.announce(&[1], [community(60, 1), reach(1, 4, &[32, 0, 6, 0x41, 10])].concat(), &[]);
        weir.await_routes("10.0.0.0/8 gold||10.0.0.0/8 [100]");
        // A Cease.
        router.send(3, &[6, 2]);
        while weir.bgp.status().neighbours[0].status.stale_prefixes == 0 {
            weir.changes.recv_timeout(PATIENCE).unwrap();
        }
        assert_eq!(print(&weir.bgp.routes().routes), format!("10.0.0.0/8 gold||{labels}"));
    }
}

#[test]
fn a_community_marks_remarks_and_ends() {
    let weir = Weir::start(&[TWO_NEIGHBOURS, RULES]);
    let mut router = weir.peer(2);
    router.announce(&[1], community(60, 1), &[8, 10]);
    weir.await_routes("10.0.0.0/8 gold||");
    router.announce(&[1, 9], attribute(0xc0, 32, &words(&[70_000, 1, 2])), &[8, 10]);
    weir.await_routes("10.0.0.0/8 silver|10.0.0.0/8 bronze|");
    router.send(2, &update(&[8, 10], &[], &[]));
    weir.await_routes("||");
}

#[test]
fn a_more_specific_route_shadows_and_a_malformed_one_withdraws() {
    let weir = Weir::start(&[TWO_NEIGHBOURS, RULES]);
    let mut router = weir.peer(2);
    router.announce(&[1], vec![], &[0, 16, 10, 0, 24, 10, 0, 1, 16, 10, 2, 8, 11]);
    router.announce(&[1], community(60, 1), &[8, 10]);
    weir.await_routes("10.0.0.0/8 gold, 10.0.0.0/16 -, 10.2.0.0/16 -||");
    router.announce(&[1], attribute(0xc0, 8, &[1]), &[16, 10, 0]);
    weir.await_routes("10.0.0.0/8 gold, 10.0.1.0/24 -, 10.2.0.0/16 -||");
    router.announce(&[1], vec![], &[8, 10]);
    weir.await_routes("||");
    let status = &weir.bgp.status().neighbours[0].status;
    assert_eq!((status.state, status.malformed_updates), (SessionState::Established, 1));
    assert_eq!(status.prefixes, 5);
}

#[test]
fn ipv6_and_labelled_routes_come_and_go() {
    let weir = Weir::start(&[TWO_NEIGHBOURS, RULES]);
    let mut router = weir.peer(2);
    router.announce(&[9], reach(2, 1, &[32, 0x20, 1, 0x0d, 0xb8]), &[]);
    router.announce(&[1], [community(60, 1), reach(1, 4, &[32, 0, 6, 0x41, 10])].concat(), &[]);
    weir.await_routes("10.0.0.0/8 gold|2001:db8::/32 bronze|10.0.0.0/8 [100]");
    router.send(2, &update(&[], &[unreach(1, 4, &[32, 0x80, 0, 0, 10])], &[]));
    router.send(2, &update(&[], &[unreach(2, 1, &[32, 0x20, 1, 0x0d, 0xb8])], &[]));
    weir.await_routes("||");
}

#[test]
fn a_live_session_then_a_short_path_then_the_first_neighbour_wins() {
    let weir = Weir::start(&[TWO_NEIGHBOURS, RULES, "stale_time = '1h'"]);
    let (mut first, mut second) = (weir.peer(2), weir.peer(3));
    second.announce(&[1, 9], vec![], &[8, 10, 8, 11]);
    first.announce(&[1, 2], community(60, 1), &[8, 10]);
    first.announce(&[1, 2, 3], community(60, 1), &[8, 11, 8, 12]);
    weir.await_routes("10.0.0.0/8 gold, 12.0.0.0/8 gold|11.0.0.0/8 bronze|");
    drop(first);
    weir.await_routes("12.0.0.0/8 gold|10.0.0.0/8 bronze, 11.0.0.0/8 bronze|");
    assert_eq!(weir.bgp.status().neighbours[0].status.stale_prefixes, 3);
}

#[test]
fn silence_ends_the_session_and_then_its_routes() {
    let weir = Weir::start(&[TWO_NEIGHBOURS, RULES, "stale_time = '50ms'"]);
    let mut router = weir.connect(2).establish(3);
    router.announce(&[1], community(60, 1), &[8, 10]);
    weir.await_routes("10.0.0.0/8 gold||");
    assert_eq!(router.receive(), Some((4, vec![])));
    assert_eq!(router.notification(), (4, 0));
    weir.await_routes("||");
}

#[test]
fn strangers_twins_and_wrong_opens_are_refused() {
    let weir = Weir::start(&[TWO_NEIGHBOURS]);
    let _established = weir.peer(2);
    assert_eq!((weir.connect(4).receive(), weir.connect(2).receive()), (None, None));
    assert_eq!(weir.bgp.status().refused_connections, 2);
    for (asn, hold, code) in [(70_001, 90, (2, 2)), (70_000, 0, (2, 6))] {
        let weir = Weir::start(&[TWO_NEIGHBOURS]);
        let mut router = weir.connect(2);
        router.open(asn, hold);
        assert_eq!(router.notification(), code);
    }
    let mut early = weir.connect(3);
    early.announce(&[1], vec![], &[8, 10]);
    assert_eq!(early.notification(), (5, 0));
}

#[test]
fn too_many_prefixes_end_the_session_and_its_routes() {
    let weir = Weir::start(&[TWO_NEIGHBOURS, RULES, "max_prefixes = 2\nstale_time = '1h'"]);
    let mut router = weir.peer(2);
    router.announce(&[1], community(60, 1), &[8, 10, 8, 11]);
    weir.await_routes("10.0.0.0/8 gold, 11.0.0.0/8 gold||");
    router.announce(&[1], community(60, 1), &[8, 12]);
    assert_eq!(router.notification(), (6, 1));
    weir.await_routes("||");
}

#[test]
fn a_reload_keeps_unchanged_sessions() {
    let weir = Weir::start(&[TWO_NEIGHBOURS, RULES]);
    let (mut kept, mut removed) = (weir.peer(2), weir.peer(3));
    kept.announce(&[1], community(60, 1), &[8, 10]);
    removed.announce(&[1], community(60, 1), &[8, 11]);
    weir.await_routes("10.0.0.0/8 gold, 11.0.0.0/8 gold||");
    let one = "neighbours = [{ address = '127.0.0.2', asn = 70000 }]";
    weir.bgp.reload(settings(&[one, "rules = [{ class = 'all' }]"])).unwrap();
    assert_eq!(removed.notification(), (6, 3));
    weir.await_routes("10.0.0.0/8 all||");
    kept.announce(&[1], vec![], &[8, 12]);
    weir.await_routes("10.0.0.0/8 all, 12.0.0.0/8 all||");
    drop(weir);
    assert_eq!(kept.notification(), (6, 2));
}

#[test]
fn a_password_is_demanded_from_the_reload_that_sets_it() {
    let weir = Weir::start(&[TWO_NEIGHBOURS]);
    let mut plain = weir.peer(2);
    let signed = "neighbours = [{ address = '127.0.0.2', asn = 70000, password = 'sesame' },
        { address = '127.0.0.3', asn = 70000, password = 'sesame' }]";
    assert!(!format!("{:?}", settings(&[signed])).contains("sesame"));
    weir.bgp.reload(settings(&[signed])).unwrap();
    assert_eq!(plain.notification(), (6, 6));
    for key in [None, Some(&b"barley"[..])] {
        assert!(weir.dial(3, key, Duration::from_millis(100)).is_err());
    }
    weir.dial(3, Some(b"sesame"), PATIENCE).unwrap().establish(90);
    weir.bgp.reload(settings(&[TWO_NEIGHBOURS])).unwrap();
    assert!(weir.dial(3, None, PATIENCE).is_ok());
}

#[test]
fn wrong_settings_name_their_key() {
    for (line, expected) in [
        ("hold_time = '2s'", "bgp.hold_time"),
        ("hold_time = '24h'", "bgp.hold_time"),
        ("max_prefixes = 0", "bgp.max_prefixes"),
        ("neighbours = [{ address = '192.0.2.1', asn = 1 }]", "bgp.listen"),
        ("neighbours = [{ address = '::1', asn = 1 }]", "bgp.listen"),
        ("neighbours = [{ address = '127.0.0.2', asn = 1, password = '' }]", "`password`"),
        (&TWO_NEIGHBOURS.replace("0.3", "0.2"), "twice"),
    ] {
        let error = settings(&[line]).validate().unwrap_err().to_string();
        assert!(error.contains(expected), "{line}: {error}");
    }
    assert!(settings(&[RULES]).classes().eq(["gold", "silver", "bronze"]));
}
