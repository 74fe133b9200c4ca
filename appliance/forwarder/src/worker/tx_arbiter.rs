//! Shares a full transmit queue among the egresses that send on it, by bytes.
//!
//! Left alone, whoever asks first would take all the room that the port frees. This is deficit
//! round robin without a list: egresses offer frames in any order, and one that has used its
//! quantum is refused until every other that waits has used its own. As in FQ-CoDel (RFC 8290),
//! one that needs less than its quantum goes first.

/// The bytes that a link may send in a round: a whole burst of the shortest frames.
const QUANTUM: i64 = 4096;

#[derive(Clone, Copy)]
struct Sender {
    link: usize,
    /// What it may still send in this round. Its last frame may overdraw it.
    deficit: i64,
    is_waiting: bool,
    /// It has used up its quantum in this round or the one before.
    is_bulk: bool,
}

/// Counts of senders, kept so that an offer need not look at them all.
#[derive(Default)]
struct Waiting {
    all: isize,
    with_deficit: isize,
    sparse: isize,
}

impl Waiting {
    fn add(&mut self, sender: &Sender, sign: isize) {
        if sender.is_waiting {
            self.all += sign;
            self.with_deficit += sign * isize::from(sender.deficit > 0);
            self.sparse += sign * isize::from(!sender.is_bulk);
        }
    }
}

pub(super) struct TxArbiter {
    senders: Vec<Sender>,
    waiting: Waiting,
}

impl TxArbiter {
    /// `links` has the link of each sender. The shards of one link are next to each other.
    pub(super) fn new(links: &[usize]) -> Self {
        let sender = |&link| Sender { link, deficit: QUANTUM, is_waiting: false, is_bulk: false };
        Self { senders: links.iter().map(sender).collect(), waiting: Waiting::default() }
    }

    /// Whether another sender waits. If not, this one sends without asking.
    #[inline]
    pub(super) fn is_contended_for(&self, sender: usize) -> bool {
        self.is_contended() && self.waiting.all > isize::from(self.senders[sender].is_waiting)
    }

    #[inline]
    pub(super) fn is_contended(&self) -> bool {
        self.waiting.all > 0
    }

    /// Notes whether a sender has frames that are due and unsent. Others are held back for one
    /// that waits, so it must offer again or say that it waits no more.
    pub(super) fn set_waiting(&mut self, sender: usize, is_waiting: bool) {
        if self.senders.len() > 1 {
            self.update(sender, |sender| sender.is_waiting = is_waiting);
        }
    }

    /// How many of the frames with these lengths the sender may offer to the port now.
    pub(super) fn permit(&mut self, sender: usize, lengths: impl Iterator<Item = u32>) -> usize {
        self.update(sender, |sender| sender.is_waiting = true);
        while self.waiting.with_deficit == 0 {
            self.start_round();
        }
        let Sender { mut deficit, is_bulk, .. } = self.senders[sender];
        if self.waiting.all == 1 {
            return lengths.count();
        }
        if is_bulk && self.waiting.sparse > 0 {
            return 0;
        }
        let fits = |&length: &u32| {
            let had_deficit = deficit > 0;
            deficit -= i64::from(length);
            had_deficit
        };
        lengths.take_while(fits).count()
    }

    /// Counts the bytes that the port took of those permitted.
    pub(super) fn charge(&mut self, sender: usize, bytes: u32) {
        // Room that nobody else wanted runs up no debt.
        let floor = if self.waiting.all == 1 { 0 } else { i64::MIN };
        self.update(sender, |sender| {
            sender.deficit = (sender.deficit - i64::from(bytes)).max(floor);
            sender.is_bulk |= sender.deficit <= 0;
        });
    }

    /// The shards of one link that wait divide its quantum.
    fn start_round(&mut self) {
        self.waiting = Waiting::default();
        for shards in self.senders.chunk_by_mut(|one, next| one.link == next.link) {
            let waiting = shards.iter().filter(|shard| shard.is_waiting).count();
            let quantum = (QUANTUM / waiting.max(1) as i64).max(1);
            for sender in shards {
                sender.is_bulk = sender.deficit <= 0;
                sender.deficit = sender.deficit.min(0) + quantum;
                self.waiting.add(sender, 1);
            }
        }
    }

    fn update(&mut self, sender: usize, change: impl FnOnce(&mut Sender)) {
        let sender = &mut self.senders[sender];
        self.waiting.add(sender, -1);
        change(sender);
        self.waiting.add(sender, 1);
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;

    /// A transmit ring with `room` free descriptors.
    struct Port {
        arbiter: TxArbiter,
        room: usize,
        bytes: Vec<i64>,
    }

    impl Port {
        fn new(links: &[usize]) -> Self {
            Self { arbiter: TxArbiter::new(links), room: 0, bytes: vec![0; links.len()] }
        }

        /// Says how many frames went.
        fn offer(&mut self, sender: usize, frames: usize, length: u32) -> usize {
            let mut taken = frames.min(self.room);
            if self.arbiter.is_contended() {
                taken = taken.min(self.arbiter.permit(sender, iter::repeat_n(length, frames)));
                self.arbiter.charge(sender, taken as u32 * length);
            }
            self.arbiter.set_waiting(sender, taken < frames);
            self.room -= taken;
            self.bytes[sender] += taken as i64 * i64::from(length);
            taken
        }

        /// Senders with these frame lengths offer bursts, in a fixed order, until `room` is used.
        fn fill(&mut self, room: usize, lengths: &[u32]) {
            self.room += room;
            loop {
                let had_room = self.room;
                for (sender, &length) in lengths.iter().enumerate() {
                    self.offer(sender, 1000, length);
                }
                if had_room == 0 {
                    break;
                }
                assert!(self.room < had_room, "the port idles while frames wait");
            }
        }
    }

    #[test]
    fn busy_links_stay_within_a_quantum_and_a_frame_of_each_other() {
        for lengths in [&[1514, 1514][..], &[60, 1514], &[9014, 60, 1514, 300, 60]] {
            for room in [1, 32, 512] {
                let mut port = Port::new(&Vec::from_iter(0..lengths.len()));
                port.fill(0, lengths);
                let bound = QUANTUM + i64::from(*lengths.iter().max().unwrap());
                for _ in 0..2000 {
                    port.fill(room, lengths);
                    let (least, most) = (port.bytes.iter().min(), port.bytes.iter().max());
                    assert!(most.unwrap() - least.unwrap() <= bound, "{:?}", port.bytes);
                }
            }
        }
    }

    #[test]
    fn offering_more_often_gains_nothing() {
        let mut port = Port::new(&[0, 1]);
        port.fill(0, &[1000, 1000]);
        for _ in 0..1000 {
            port.room += 8;
            for sender in [0, 0, 0, 0, 0, 1] {
                port.offer(sender, 64, 1000);
            }
        }
        assert!((port.bytes[0] - port.bytes[1]).abs() <= QUANTUM + 1000, "{:?}", port.bytes);
    }

    #[test]
    fn shards_count_as_one_link_however_many_are_busy() {
        for busy in [1, 2, 4] {
            let mut port = Port::new(&[0, 1, 1, 1, 1]);
            let lengths = vec![1024; 1 + busy];
            port.fill(0, &lengths);
            // Each sender starts with a whole quantum, of four frames.
            port.fill(4 * lengths.len(), &lengths);
            port.bytes.fill(0);
            port.fill(800, &lengths);
            assert_eq!(port.bytes[0], 400 * 1024);
            assert!(port.bytes[1..=busy].iter().all(|&bytes| bytes == 400 * 1024 / busy as i64));
        }
    }

    #[test]
    fn a_light_link_gets_the_first_room_although_it_asks_last() {
        for heavy in [1, 5] {
            let mut port = Port::new(&Vec::from_iter(0..=heavy));
            let lengths = vec![1514; heavy];
            for gap in 20..200 {
                port.fill(0, &lengths);
                (0..gap).for_each(|_| port.fill(1, &lengths));
                assert_eq!(port.offer(heavy, 1, 200), 0);
                port.room = 1;
                assert!((0..heavy).all(|sender| port.offer(sender, 64, 1514) == 0));
                assert_eq!(port.offer(heavy, 1, 200), 1);
            }
        }
    }

    #[test]
    fn time_alone_earns_neither_debt_nor_credit() {
        let mut port = Port::new(&[0, 1]);
        (0..100).for_each(|_| port.fill(64, &[1024]));
        port.fill(0, &[1024, 1024]);
        port.bytes.fill(0);
        port.fill(80, &[1024, 1024]);
        assert!((port.bytes[0] - port.bytes[1]).abs() <= 2 * QUANTUM, "{:?}", port.bytes);
    }

    #[test]
    fn one_link_or_a_port_with_room_is_never_arbitrated() {
        let mut alone = Port::new(&[0]);
        alone.offer(0, 64, 1514);
        assert!(!alone.arbiter.is_contended());

        let mut port = Port::new(&[0, 1]);
        port.fill(10, &[1514, 1514]);
        port.arbiter.set_waiting(1, false);
        port.room = 128;
        assert_eq!(port.offer(0, 64, 1514), 64);
        assert!(!port.arbiter.is_contended());
    }
}
