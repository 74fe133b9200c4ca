//! The test's wire on real ports, with a plain link in each direction for measuring the rate.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use weir_files::config::{Config, Document};
use weir_files::libreqos::Inventory;
use weir_pipeline::{BURST, Driver, Egress, Frames, Handle, Ingress, Nanos};

use super::exchange::{Circulation, Wire};
use super::frames::Side;
use crate::dpdk::{Clock, Mbufs, Pool, Port, RxQueue, TxQueue};

/// Shaped as any link is, at a rate that no core reaches.
const LINK: &str = r#"
    ports = { a.device = "a", b.device = "b" }
    links.test = { from = "a", to = "b", rate = "400gbit", buffer = "4096 packets" }
"#;
const REST: Duration = Duration::from_micros(50);

/// A port, and the link that sends on it.
struct End {
    rx_queues: Vec<RxQueue>,
    tx_queue: TxQueue,
    ingress: Ingress,
    egress: Egress,
    port: Port,
}

impl End {
    fn new(mut port: Port) -> Result<Self> {
        let config = Config::from_document(&Document::new("the self-test", LINK), Path::new(""))?;
        let mut driver = Driver::default();
        driver.frame_sizes = port.frame_sizes();
        // As on a packet core: a burst may have arrived since the last poll.
        driver.poll_slack = Nanos::from_micros(20);
        let link = config.build_link("test", &Inventory::default(), driver)?;
        Ok(Self {
            rx_queues: port.take_rx_queues(),
            tx_queue: port.take_tx_queues().into_iter().next().context("a port cannot transmit")?,
            ingress: link.ingress(0),
            egress: link.egresses().pop().context("the link has no egress")?,
            port,
        })
    }

    fn transmit(&mut self, now: Nanos, mbufs: &mut Mbufs) {
        self.egress.transmit(now, mbufs, |mbufs, frames| self.tx_queue.send(mbufs, frames));
    }

    fn forward(&mut self, frames: &[Handle], now: Nanos, mbufs: &mut Mbufs) {
        self.ingress.process(frames, now, mbufs, |_, burst, mbufs| {
            self.egress.accept(burst, now, mbufs);
            true
        });
    }
}

pub(super) struct Ports {
    ends: [End; 2],
    pool: Pool,
    clock: Clock,
    mbufs: Mbufs,
    /// When the ports were last tended.
    tended: Nanos,
}

impl Ports {
    pub(super) fn new([one, other]: [Port; 2], pool: Pool, clock: Clock) -> Result<Self> {
        #[allow(unsafe_code)]
        // SAFETY: each handle comes from the pool or a receive queue, and is sent or freed once.
        let mbufs = unsafe { Mbufs::new() };
        Ok(Self {
            ends: [End::new(one)?, End::new(other)?],
            pool,
            clock,
            mbufs,
            tended: Nanos::ZERO,
        })
    }

    /// Gives the ports back, without their queues.
    pub(super) fn into_ports(mut self) -> [Port; 2] {
        let now = self.now();
        self.ends.iter_mut().for_each(|end| end.egress.discard_all(now, &mut self.mbufs));
        self.ends.map(|end| end.port)
    }
}

impl Wire for Ports {
    fn now(&self) -> Nanos {
        Nanos(self.clock.now())
    }

    fn rest(&mut self) {
        if self.now() - self.tended >= Nanos::from_secs(1) {
            self.tended = self.now();
            self.ends.iter().for_each(|end| end.port.tend());
        }
        thread::sleep(REST);
    }

    fn has_link(&self, side: Side) -> bool {
        self.ends[side].port.link().up
    }

    fn send(&mut self, from: Side, frame: &[u8]) -> bool {
        let end = &mut self.ends[from];
        // It must not overtake what the link still holds.
        if end.egress.next_departure().is_some() {
            return false;
        }
        let Some(handle) = self.pool.frame(frame) else { return false };
        let is_taken = end.tx_queue.send(&mut self.mbufs, &[handle]) == 1;
        if !is_taken {
            self.mbufs.free(&[handle]);
        }
        is_taken
    }

    fn receive(&mut self, take: &mut dyn FnMut(Side, &[u8])) {
        let (now, mut burst, mut bytes) = (self.now(), [Handle::default(); BURST], Vec::new());
        for (side, end) in self.ends.iter_mut().enumerate() {
            end.transmit(now, &mut self.mbufs);
            for queue in &mut end.rx_queues {
                let count = queue.receive(&mut burst);
                for &frame in &burst[..count] {
                    self.mbufs.copy(frame, &mut bytes);
                    take(side, &bytes);
                }
                self.mbufs.free(&burst[..count]);
            }
        }
    }

    fn circulate(&mut self, time: Nanos, sources: [[u8; 6]; 2]) -> Circulation {
        let (began, mut burst) = (self.now(), [Handle::default(); BURST]);
        let (mut run, mbufs) = (Circulation::default(), &mut self.mbufs);
        while run.elapsed < time {
            let (now, before) = (began + run.elapsed, run.frames);
            for (from, source) in sources.iter().enumerate() {
                for queue in 0..self.ends[1 - from].rx_queues.len() {
                    let (count, mut own) =
                        (self.ends[1 - from].rx_queues[queue].receive(&mut burst), 0);
                    // Forwarding a neighbour's frames would make a loop in its network.
                    for index in 0..count {
                        let frame = burst[index];
                        if mbufs.head(frame).get(6..12) == Some(source) {
                            burst[own] = frame;
                            own += 1;
                        } else {
                            mbufs.free(&[frame]);
                        }
                    }
                    if own > 0 {
                        self.ends[from].forward(&burst[..own], now, mbufs);
                        run.frames += own as u64;
                    }
                    self.ends[from].transmit(now, mbufs);
                }
            }
            let elapsed = Nanos(self.clock.now()) - began;
            if run.frames > before {
                run.busy += elapsed - run.elapsed;
            }
            run.elapsed = elapsed;
        }
        run
    }
}
