//! A `[flows.NAME]` table as it is written, and its checks.

use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use weir_files::config::suggest;
use weir_pipeline::{Bytes, Dscp, Nanos, Rate};

use super::addresses::Addresses;
use super::flow::{Allowance, Control, Flow, Model, Rates, Size, Tcp};
use super::{MAX_FLOWS_AT_ONCE, Wire};

const MAX_PACKET_SIZE: u64 = 65_535;
const MAX_HOPS: usize = 64;

/// What one table may send in one run. That many take about half an hour.
const MAX_PACKETS: f64 = 2e9;

/// The mean rate of the video model: 16,000 bytes in nine pictures, at 30 pictures a second.
const VIDEO_RATE: f64 = 16_000.0 * 8.0 * 30.0 / 9.0;

/// A key of the table, and what is wrong with it.
type Checked<T> = Result<T, (&'static str, String)>;

fn require(holds: bool, key: &'static str, cause: &str) -> Checked<()> {
    if holds { Ok(()) } else { Err((key, format!("`{key}` {cause}"))) }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Constant,
    Poisson,
    Voice,
    Video,
    Capture,
    Tcp,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RateChange {
    at: Nanos,
    rate: Rate,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct PictureDscps {
    i: Dscp,
    p: Dscp,
    b: Dscp,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct FlowKeys {
    kind: Kind,
    group: Option<String>,
    path: Option<Vec<String>>,
    return_path: Option<Vec<String>>,
    #[serde(default)]
    delay: Nanos,
    #[serde(default)]
    start: Nanos,
    stop: Option<Nanos>,
    count: Option<usize>,
    start_spread: Option<Nanos>,
    load: Option<Rate>,
    lifetime: Option<Nanos>,
    src: Option<Addresses>,
    dst: Option<Addresses>,
    dst_port: Option<NonZeroU16>,
    vlan: Option<u16>,
    dscp: Option<Dscp>,
    packet_size: Option<Bytes>,
    rate: Option<Rate>,
    rate_changes: Option<Vec<RateChange>>,
    jitter: Option<f64>,
    on: Option<Nanos>,
    off: Option<Nanos>,
    picture_dscp: Option<PictureDscps>,
    file: Option<PathBuf>,
    congestion_control: Option<Control>,
    ecn: Option<bool>,
    sack: Option<bool>,
    timestamps: Option<bool>,
    min_timeout: Option<Nanos>,
    ack_delay: Option<Nanos>,
    initial_window: Option<u32>,
    max_window: Option<Bytes>,
    size: Option<Size>,
    patience: Option<Allowance>,
    deadline: Option<Allowance>,
}

impl FlowKeys {
    /// `index` is the table's place among the others.
    pub(super) fn check(
        &self,
        name: &str,
        index: usize,
        links: &[Wire],
        duration: Nanos,
        folder: &Path,
    ) -> Checked<Flow> {
        self.check_keys_suit_kind()?;
        let stop = self.stop.unwrap_or(Nanos::NEVER);
        require(self.start < duration, "start", "must be before the end of the run")?;
        require(stop > self.start, "stop", "must be after `start`")?;
        let count = self.count.unwrap_or(usize::from(self.load.is_none()));
        let counts = format!("must be from 1 to {MAX_FLOWS_AT_ONCE}");
        require(
            self.count.is_none() || (1..=MAX_FLOWS_AT_ONCE).contains(&count),
            "count",
            &counts,
        )?;
        require(self.vlan.is_none_or(|id| id < 4095), "vlan", "must be from 0 to 4094")?;
        for (key, span) in [
            ("lifetime", self.lifetime),
            ("on", self.on),
            ("off", self.off),
            ("min_timeout", self.min_timeout),
        ] {
            let is_long = span.is_none_or(|span| span >= Nanos::from_millis(1));
            require(is_long, key, "must be at least 1 ms")?;
        }

        let ipv6 = self.src.or(self.dst).is_some_and(Addresses::is_ipv6);
        let or_ours = |given: Option<Addresses>, side| {
            given.unwrap_or(Addresses::for_tests(ipv6, side, index as u16 + 1))
        };
        let (src, dst) = (or_ours(self.src, 0), or_ours(self.dst, 1));
        require(dst.is_ipv6() == ipv6, "dst", "and `src` must both be IPv4, or both IPv6")?;
        let header_size = if self.vlan.is_some() { 18 } else { 14 }
            + if ipv6 { 40 } else { 20 }
            + if self.kind == Kind::Tcp { 20 } else { 8 };
        let packet_size = self.packet_size.map(|size| size.0).unwrap_or(match self.kind {
            Kind::Voice => 190,
            Kind::Video => 500,
            _ => 1514,
        });
        let sizes = u64::from(header_size) + 1..=MAX_PACKET_SIZE;
        let cause = format!(
            "is the whole frame, and must be from {} to {MAX_PACKET_SIZE} B",
            sizes.start()
        );
        require(sizes.contains(&packet_size), "packet_size", &cause)?;
        let packet_size = packet_size as u32;

        let (path, return_path) = self.paths(links)?;
        let frame_time =
            path.iter().map(|&link| links[link].settings.time_to_send(packet_size)).max();
        let mut flow = Flow {
            name: name.into(),
            group: self.group.clone(),
            model: self.model(packet_size - header_size, folder)?,
            path,
            return_path,
            delay: self.delay,
            frame_time: frame_time.unwrap_or_default(),
            count,
            arrival_rate: None,
            lifetime: self.lifetime,
            start: self.start,
            start_spread: self.start_spread.unwrap_or_default(),
            stop,
            src,
            dst,
            dst_port: self.dst_port.map(NonZeroU16::get),
            vlan: self.vlan,
            dscp: self.dscp.map_or(0, Dscp::value),
            packet_size,
            header_size,
        };
        flow.arrival_rate = self.load.map(|load| self.arrival_rate(load, &flow)).transpose()?;
        self.check_work(&flow, links, (stop.min(duration) - self.start).as_secs_f64())?;
        Ok(flow)
    }

    fn check_keys_suit_kind(&self) -> Checked<()> {
        use Kind::*;
        let made = &[Constant, Poisson, Voice, Video, Tcp][..];
        macro_rules! only {
            ($($($key:ident),+ => $kinds:expr;)+) => { $($(
                let suits = self.$key.is_none() || $kinds.contains(&self.kind);
                require(suits, stringify!($key), "means nothing to this `kind`; remove it")?;
            )+)+ };
        }
        only! {
            count, start_spread, load, src, dst, dst_port, vlan, dscp, packet_size => made;
            lifetime => [Constant, Poisson, Voice, Video];
            rate => [Constant, Poisson, Voice];
            rate_changes => [Constant, Poisson];
            jitter => [Constant];
            on, off => [Voice];
            picture_dscp => [Video];
            file => [Capture];
            return_path, size, congestion_control, ecn, sack, timestamps => [Tcp];
            initial_window, max_window, min_timeout, ack_delay, patience, deadline => [Tcp];
        }
        require(
            self.dscp.and(self.picture_dscp).is_none(),
            "dscp",
            "is overruled by `picture_dscp`",
        )
    }

    fn paths(&self, links: &[Wire]) -> Checked<(Vec<usize>, Vec<usize>)> {
        let path = match &self.path {
            Some(names) => follow("path", names, links)?,
            None if links.len() == 1 => vec![0],
            None => {
                return Err(("path", "the key `path` is missing; list the links to cross".into()));
            }
        };
        let back = self.return_path.as_ref().map(|names| follow("return_path", names, links));
        Ok((path, back.transpose()?.unwrap_or_default()))
    }

    fn model(&self, payload: u32, folder: &Path) -> Checked<Model> {
        Ok(match self.kind {
            Kind::Constant => {
                let jitter = self.jitter.unwrap_or(0.0);
                require((0.0..=1.0).contains(&jitter), "jitter", "must be from 0 to 1")?;
                Model::Constant { rates: self.rates()?, jitter }
            }
            Kind::Poisson => Model::Poisson { rates: self.rates()? },
            Kind::Voice => {
                let rate = self.rate.unwrap_or(Rate(64_000));
                require(rate.0 > 0, "rate", "must be above zero")?;
                let [on, off] =
                    [self.on, self.off].map(|mean| mean.unwrap_or(Nanos::from_millis(500)));
                Model::Voice { rate, on, off }
            }
            Kind::Video => {
                let plain = [self.dscp.map_or(0, Dscp::value); 3];
                let dscps =
                    self.picture_dscp.map(|PictureDscps { i, p, b }| [i, p, b].map(Dscp::value));
                Model::Video { dscps: dscps.unwrap_or(plain) }
            }
            Kind::Capture => {
                let file = self
                    .file
                    .as_ref()
                    .ok_or(("file", "the key `file` is missing; add it".into()))?;
                Model::Capture { file: folder.join(file) }
            }
            Kind::Tcp => Model::Tcp(self.tcp(payload)?),
        })
    }

    fn rates(&self) -> Checked<Rates> {
        let first = self.rate.ok_or(("rate", "the key `rate` is missing; add it".into()))?;
        require(first.0 > 0, "rate", "must be above zero")?;
        let changes = self.rate_changes.iter().flatten().map(|change| (change.at, change.rate));
        let rates = Vec::from_iter([(Nanos::ZERO, first)].into_iter().chain(changes));
        let in_order = rates.is_sorted_by(|earlier, later| earlier.0 < later.0);
        require(in_order, "rate_changes", "must be in the order of their times, all after zero")?;
        Ok(rates)
    }

    fn tcp(&self, payload: u32) -> Checked<Tcp> {
        let initial_window = self.initial_window.unwrap_or(10);
        require((1..=1000).contains(&initial_window), "initial_window", "must be from 1 to 1000")?;
        // The default is Linux's largest receive buffer.
        let max_window = self.max_window.map_or(6 << 20, |size| size.0);
        let fits = (payload.into()..=1 << 30).contains(&max_window);
        require(fits, "max_window", "must be from one segment to 1 GiB")?;
        if let Some(Size { shape, min, max }) = self.size {
            require(min.0 > 0, "size", "must be above zero")?;
            require(min <= max, "size", "has a `min` above its `max`")?;
            require((0.1..=100.0).contains(&shape), "size", "needs a `shape` from 0.1 to 100")?;
        }
        for (key, allowance) in [("patience", self.patience), ("deadline", self.deadline)] {
            let Some(Allowance { time, rate }) = allowance else { continue };
            require(self.size.is_some(), key, "needs the flows' `size`; add it")?;
            require(time > Nanos::ZERO && rate != Some(Rate(0)), key, "must be above zero")?;
        }
        require(
            self.patience.and(self.deadline).is_none(),
            "deadline",
            "cannot go with `patience`",
        )?;
        Ok(Tcp {
            control: self.congestion_control.unwrap_or_default(),
            ecn: self.ecn.unwrap_or(false),
            sack: self.sack.unwrap_or(true),
            timestamps: self.timestamps.unwrap_or(true),
            min_timeout: self.min_timeout.unwrap_or(Nanos::from_millis(200)),
            ack_delay: self.ack_delay.unwrap_or_default(),
            initial_window,
            max_window: max_window / u64::from(payload),
            size: self.size,
            patience: self.patience,
            deadline: self.deadline,
        })
    }

    /// How many flows a second it takes to offer `load`.
    fn arrival_rate(&self, load: Rate, flow: &Flow) -> Checked<f64> {
        require(load.0 > 0, "load", "must be above zero")?;
        require(self.rate_changes.is_none(), "load", "cannot go with `rate_changes`")?;
        let bits = if let Model::Tcp(tcp) = &flow.model {
            let size = tcp.size.ok_or(("load", "`load` needs the flows' `size`; add it".into()))?;
            let segments = size.mean_segments(flow.packet_size - flow.header_size);
            8.0 * (size.mean_bytes() + segments * f64::from(flow.header_size))
        } else {
            let cause = "`load` needs the flows' mean `lifetime`; add it";
            flow.lifetime.ok_or(("load", cause.into()))?.as_secs_f64() * mean_rate(&flow.model)
        };
        Ok(load.0 as f64 / bits)
    }

    /// Refuses at once what would run for hours, or never move the clock.
    fn check_work(&self, flow: &Flow, links: &[Wire], seconds: f64) -> Checked<()> {
        let (count, packet_bits) = (flow.count as f64, 8.0 * f64::from(flow.packet_size));
        let mut packets = self.load.map_or(0.0, |load| load.0 as f64) / packet_bits * seconds
            + flow.arrival_rate.unwrap_or(0.0) * seconds;
        match &flow.model {
            Model::Tcp(tcp) => {
                let delay = flow.path.iter().fold(flow.delay, |sum, &link| sum + links[link].delay);
                let cause = "has no link with a `rate` and no delay; give the flow a `delay`";
                require(delay + flow.frame_time > Nanos::ZERO, "path", cause)?;
                let by_window = count * tcp.max_window as f64 / (delay + delay).as_secs_f64();
                let unending = by_window.min(1.0 / flow.frame_time.as_secs_f64()) * seconds;
                let sized = tcp.size.map(|size| count * size.max.0 as f64 * 8.0 / packet_bits);
                packets += unending.min(sized.unwrap_or(f64::INFINITY));
            }
            Model::Voice { on, off, .. } => {
                let calls = count
                    + flow.arrival_rate.unwrap_or(0.0)
                        * flow.lifetime.unwrap_or_default().as_secs_f64();
                packets += calls * seconds / (*on + *off).as_secs_f64();
                packets += count * mean_rate(&flow.model) / packet_bits * seconds;
            }
            model => packets += count * mean_rate(model) / packet_bits * seconds,
        }
        if packets > MAX_PACKETS {
            let cause = format!(
                "it may send {packets:.1e} packets, and the limit is {MAX_PACKETS:e}; \
                 shorten `duration` or lower the rates"
            );
            return Err(("", cause));
        }
        Ok(())
    }
}

/// Of one flow that does not adapt, in bits a second. If its rate changes, the highest.
fn mean_rate(model: &Model) -> f64 {
    match model {
        Model::Constant { rates, .. } | Model::Poisson { rates } => {
            rates.iter().map(|(_, rate)| rate.0).max().unwrap_or(0) as f64
        }
        Model::Voice { rate, on, off } => rate.0 as f64 * on.0 as f64 / (*on + *off).0 as f64,
        Model::Video { .. } => VIDEO_RATE,
        Model::Capture { .. } | Model::Tcp(_) => 0.0,
    }
}

/// The links of these names, each of which must begin where the last one ends.
fn follow(key: &'static str, names: &[String], links: &[Wire]) -> Checked<Vec<usize>> {
    require(
        (1..=MAX_HOPS).contains(&names.len()),
        key,
        &format!("must name 1 to {MAX_HOPS} links"),
    )?;
    let known = Vec::from_iter(links.iter().map(|link| link.name.as_str()));
    let find = |name: &String| {
        let found = known.iter().position(|known| known == name);
        found.ok_or_else(|| (key, format!("there is no link `{name}`; {}", suggest(name, &known))))
    };
    let path: Vec<_> = names.iter().map(find).collect::<Checked<_>>()?;
    for pair in path.windows(2) {
        let (first, next) = (&links[pair[0]], &links[pair[1]]);
        let (end, start) = (first.settings.ports_out(), next.settings.ports_in());
        if end != start {
            let (end, start) = (end.join("`, `"), start.join("`, `"));
            let (first, next) = (&first.name, &next.name);
            return Err((key, format!("{first} goes to `{end}`, but {next} comes from `{start}`")));
        }
    }
    Ok(path)
}
