//! A network of routers that hand out a few addresses to a few users, and a path to weir that
//! delays, repeats and loses their requests. What the routers did is the expected state.

use fastrand::Rng;

use super::*;

const ROUTERS: [&str; 2] = ["bng", "bng2"];
const ADDRESSES: usize = 6;
const USERS: usize = 5;
/// Further apart than the rounding of the times in the requests.
const STEP: u64 = 5 * SECOND;
const LONGEST_DELAY: u64 = 200 * SECOND;

#[derive(Clone)]
struct Connection {
    router: usize,
    id: u64,
    user: String,
    began: u64,
    bps: u64,
}

struct Network {
    random: Rng,
    loss: f64,
    /// By address.
    connections: [Option<Connection>; ADDRESSES],
    /// Each with when it arrives and when it happened.
    on_the_way: Vec<(u64, u64, usize, Status)>,
}

fn address(index: usize) -> String {
    format!("192.0.2.{index}")
}

impl Connection {
    fn session(&self, index: usize, now: u64) -> Session {
        let session = session(&self.id.to_string(), &self.user, &[&address(index)]);
        aged(with_rate(session, self.bps), ((now - self.began) / SECOND) as u32)
    }
}

impl Network {
    fn send(&mut self, now: u64, router: usize, status: Status) {
        let copies = if self.random.f64() < self.loss { 0 } else { self.random.u8(1..4) };
        for _ in 0..copies {
            let delay = if self.random.bool() { 0 } else { self.random.u64(..LONGEST_DELAY) };
            self.on_the_way.push((now + delay, now, router, status.clone()));
        }
    }

    fn act(&mut self, now: u64) {
        let (index, router) = (self.random.usize(..ADDRESSES), self.random.usize(..ROUTERS.len()));
        match (self.random.u8(..20), self.connections[index].clone()) {
            (0, _) => {
                for connection in &mut self.connections {
                    connection.take_if(|it| it.router == router);
                }
                self.send(now, router, Status::Restart);
            }
            (_, None) => {
                let user = format!("user{}", self.random.usize(..USERS));
                let new = Connection { router, id: now, user, began: now, bps: now };
                self.send(now, router, Status::Start(new.session(index, now)));
                self.connections[index] = Some(new);
            }
            (..10, Some(old)) => {
                self.send(now, old.router, Status::Stop(old.session(index, now)));
                self.connections[index] = None;
            }
            (choice, Some(mut old)) => {
                old.bps = if choice < 15 { self.random.u64(1000..1003) } else { old.bps };
                self.send(now, old.router, Status::Interim(old.session(index, now)));
                self.connections[index] = Some(old);
            }
        }
    }

    /// Lets one step of time pass.
    fn deliver(&mut self, testbed: &mut Testbed) {
        let until = testbed.now.0 + STEP;
        self.on_the_way.sort_by_key(|&(arrival, ..)| arrival);
        let due = self.on_the_way.partition_point(|&(arrival, ..)| arrival < until);
        for (arrival, happened, router, status) in self.on_the_way.drain(..due) {
            testbed.now.0 = arrival;
            // A router counts the ticks of its clock, so it rounds either way.
            let delay = arrival / SECOND - happened / SECOND;
            testbed.send_from(ROUTERS[router], delay as u32, status);
        }
        testbed.wait(until - testbed.now.0);
    }

    fn settle(&mut self, testbed: &mut Testbed) {
        while !self.on_the_way.is_empty() {
            self.deliver(testbed);
        }
    }

    fn live(&self) -> impl Iterator<Item = (usize, &Connection)> {
        self.connections.iter().enumerate().filter_map(|(index, it)| Some((index, it.as_ref()?)))
    }

    fn assert_is_known_to(&self, testbed: &Testbed, seed: u64) {
        for (index, connection) in self.connections.iter().enumerate() {
            let user = connection.as_ref().map(|it| it.user.as_str());
            assert_eq!(testbed.holder(&address(index)), user, "seed {seed}, address {index}");
        }
        for (_, Connection { user, .. }) in self.live() {
            let own = self.live().map(|(_, it)| it).filter(|it| it.user == *user);
            let newest = own.max_by_key(|it| it.began).map(|it| it.bps);
            assert_eq!(testbed.download_of(user), newest, "seed {seed}, {user}");
        }
        assert_eq!(testbed.logins.len(), self.live().count(), "seed {seed}");
    }
}

fn run(seed: u64, loss: f64, keys: &str) -> (Network, Testbed) {
    let (connections, on_the_way) = Default::default();
    let mut network = Network { random: Rng::with_seed(seed), loss, connections, on_the_way };
    let mut testbed = Testbed::new(keys);
    testbed.now.0 += network.random.u64(..SECOND);
    for _ in 0..40 {
        network.act(testbed.now.0);
        network.deliver(&mut testbed);
    }
    network.settle(&mut testbed);
    (network, testbed)
}

#[test]
fn delayed_and_repeated_requests_end_in_the_routers_state() {
    for seed in 0..100 {
        let (network, mut testbed) = run(seed, 0.0, "");
        testbed.restart_at(testbed.now);
        network.assert_is_known_to(&testbed, seed);
    }
}

#[test]
fn what_was_lost_is_mended_by_interims_and_expiry() {
    for seed in 0..100 {
        let (network, mut testbed) = run(seed, 0.3, "expiry = '10min'");
        if seed % 2 == 0 {
            testbed.restart_at(UnixTime(testbed.now.0 + HOUR));
        }
        for round in 0..3 {
            testbed.wait(if round == 0 { 60 } else { 300 } * SECOND);
            for (index, connection) in network.live() {
                let interim = Status::Interim(connection.session(index, testbed.now.0));
                testbed.send_from(ROUTERS[connection.router], 0, interim);
                let holder = testbed.holder(&address(index));
                assert_eq!(holder, Some(&*connection.user), "seed {seed}: one Interim is enough");
            }
        }
        network.assert_is_known_to(&testbed, seed);
    }
}

/// No state is the right one here. The testbed still checks the journal, the undo and the holders.
#[test]
fn requests_that_contradict_each_other_leave_nothing_behind() {
    const KINDS: [Attribute; 3] =
        [Attribute::FramedIpAddress, Attribute::FramedRoute, Attribute::FramedIpNetmask];
    for seed in 0..30 {
        let mut random = Rng::with_seed(seed);
        let mut testbed = Testbed::new("expiry = '5min'\nlogins_per_subscriber = 2");
        for _ in 0..100 {
            let [delay, age, pause] = [0; 3].map(|_| [0, 0, 1, 3, 40, 400][random.usize(..6)]);
            let (id, user) = (random.u8(..4).to_string(), ["", "anna", "bo"][random.usize(..3)]);
            let mut session = with_rate(session(&id, user, &[]), random.u64(..3));
            for _ in 0..random.u8(..4) {
                let claim = (KINDS[random.usize(..3)], prefix(&address(random.usize(..4))));
                session.addresses.push(claim);
            }
            (session.seconds, session.is_part) = (random.bool().then_some(age), random.bool());
            let status = match random.u8(..16) {
                0 => Status::Restart,
                1..4 => Status::Stop(session),
                4..9 => Status::Start(session),
                _ => Status::Interim(session),
            };
            testbed.send_from(ROUTERS[random.usize(..2)], delay, status);
            assert!(testbed.logins.len() <= 2 * 2, "seed {seed}");
            testbed.wait(u64::from(pause.min(40)) * SECOND);
        }
        testbed.restart_at(testbed.now);
        for _ in 0..24 * 60 {
            testbed.now.0 += 60 * SECOND;
            testbed.logins.expire(&testbed.settings, testbed.now, &mut Journal::default());
        }
        assert_eq!(testbed.logins.table.sizes(), [0; 3], "seed {seed}");
    }
}
