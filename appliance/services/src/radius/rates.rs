//! The vendors' ways to give a subscriber's rates, or to name their plan. See docs/radius.md.

use compact_str::CompactString;
use itertools::Itertools;
use weir_files::config::radius::{Attribute, Reading};
use weir_pipeline::Rate;
use weir_protocol::control::RateEdit;
use weir_protocol::services::radius::{MAX_PLAN_NAMES, is_name};

use super::attributes::{Value, integer, text};

type Rates = [RateEdit; 2];

const DOWNLOAD: usize = 0;
const UPLOAD: usize = 1;

/// The highest rate that weir takes. MikroTik and accel-ppp write 0 for no limit.
const UNLIMITED_BPS: u64 = 10_000_000_000_000;

/// A Filter-Id that is a bare number up to this is that of a Cisco access list, and no rate.
const LAST_ACCESS_LIST: u32 = 199;

/// Those of the first attribute that gives any. Values that cannot be read are added to `unusable`.
pub(super) fn rates<'a>(
    values: &[Value<'a>],
    reading: &Reading,
    unusable: &mut Vec<Value<'a>>,
) -> Option<(Attribute, Rates)> {
    values.chunk_by(|a, b| a.attribute == b.attribute).find_map(|alike| {
        let (attribute, mut rates) = (alike.first()?.attribute, Rates::default());
        let read: fn(Value, &mut Rates) -> Option<()> = match attribute {
            Attribute::MikrotikRateLimit => mikrotik,
            Attribute::HuaweiRates => huawei,
            Attribute::CiscoAccountInfo | Attribute::CiscoServiceInfo => cisco_qos,
            Attribute::CiscoRateLimit => cisco_rate_limit,
            Attribute::ErxCosShaping => juniper,
            Attribute::WisprBandwidth => wispr,
            Attribute::FilterId => return Some((attribute, filter_id(alike, reading)?)),
            _ => return None,
        };
        for &value in alike {
            let mut next = rates;
            match read(value, &mut next) {
                Some(()) => rates = next,
                None => unusable.push(value),
            }
        }
        if attribute == Attribute::HuaweiRates {
            // Without a peak rate, the committed rate is the limit.
            for rate in rates.iter_mut().filter(|rate| rate.max_bps.is_none()) {
                rate.max_bps = rate.min_bps.take();
            }
        }
        (rates != Rates::default()).then_some((attribute, rates))
    })
}

/// The names of known plans come first, so that the limit cannot push them out.
pub(super) fn plan_names(values: &[Value], reading: &Reading) -> Vec<(Attribute, CompactString)> {
    let names = values.iter().filter_map(|value| {
        let name = match value.attribute {
            // It has a tag (RFC 2868, section 3), and may have arguments: `gold(10m,2m)`.
            Attribute::ErxServiceActivate => {
                let is_tagged = value.bytes.first().is_some_and(|&tag| tag < b' ');
                text(&value.bytes[usize::from(is_tagged)..])?.split('(').next()?
            }
            Attribute::CiscoServiceInfo => text(value.bytes)?.strip_prefix('N')?,
            Attribute::CiscoPolicyIn
            | Attribute::CiscoPolicyOut
            | Attribute::ErxIngressPolicyName
            | Attribute::ErxEgressPolicyName
            | Attribute::HuaweiQosProfileName
            | Attribute::MikrotikGroup
            | Attribute::FilterId
            | Attribute::Class => text(value.bytes)?,
            _ => return None,
        };
        is_name(name).then_some((value.attribute, name))
    });
    let names = names.sorted_by_key(|&(_, name)| !reading.plan_names.contains(name));
    names.take(MAX_PLAN_NAMES).map(|(attribute, name)| (attribute, name.into())).collect()
}

/// A decimal number, with k, M or G in either case, or else in `bare_unit`.
fn bps(word: &str, bare_unit: &str) -> Option<u64> {
    let unit = match word.chars().last()?.to_ascii_lowercase() {
        '0'..='9' => bare_unit,
        'k' | 'm' | 'g' => "bit",
        _ => return None,
    };
    format!("{word}{unit}").parse().ok().map(|Rate(bps)| bps)
}

fn limit(bps: u64) -> Option<u64> {
    Some(if bps == 0 { UNLIMITED_BPS } else { bps })
}

/// `rx[/tx] [burst [threshold [time [priority [rx-min[/tx-min]]]]]]`, where the router receives
/// the upload.
fn mikrotik(value: Value, rates: &mut Rates) -> Option<()> {
    let pair = |word: &str| {
        let (rx, tx) = word.split_once('/').unwrap_or((word, word));
        Some([(UPLOAD, bps(rx, "bit")?), (DOWNLOAD, bps(tx, "bit")?)])
    };
    let mut words = text(value.bytes)?.split_whitespace();
    for (direction, bps) in pair(words.next()?)? {
        rates[direction].max_bps = limit(bps);
    }
    for (direction, bps) in words.nth(4).and_then(pair).into_iter().flatten() {
        rates[direction].min_bps = Some(bps);
    }
    Some(())
}

fn huawei(value: Value, rates: &mut Rates) -> Option<()> {
    let rate = match value.number {
        2 => &mut rates[UPLOAD].min_bps,
        3 => &mut rates[UPLOAD].max_bps,
        5 => &mut rates[DOWNLOAD].min_bps,
        _ => &mut rates[DOWNLOAD].max_bps,
    };
    set_unless_zero(rate, value)
}

fn wispr(value: Value, rates: &mut Rates) -> Option<()> {
    let rate = match value.number {
        5 => &mut rates[UPLOAD].min_bps,
        6 => &mut rates[DOWNLOAD].min_bps,
        7 => &mut rates[UPLOAD].max_bps,
        _ => &mut rates[DOWNLOAD].max_bps,
    };
    set_unless_zero(rate, value)
}

/// A router that sends the whole set has zeros for the rates that it was not given.
fn set_unless_zero(rate: &mut Option<u64>, value: Value) -> Option<()> {
    *rate = Some(integer(value.bytes)?.into()).filter(|&bps| bps > 0);
    Some(())
}

/// `QU;rate;burst;excess;D;rate;burst;excess`, with either direction first. What does not begin
/// with Q is about something else.
fn cisco_qos(value: Value, rates: &mut Rates) -> Option<()> {
    let Some(fields) = text(value.bytes).and_then(|it| it.strip_prefix('Q')) else {
        return Some(());
    };
    let mut fields = fields.split(';').map(str::trim);
    while let Some(field) = fields.next() {
        let direction = match field {
            "U" => UPLOAD,
            "D" => DOWNLOAD,
            _ => continue,
        };
        rates[direction].max_bps = limit(bps(fields.next()?, "bit")?);
    }
    Some(())
}

/// `rate-limit input|output rate burst ...`. One with an access group covers only some traffic.
fn cisco_rate_limit(value: Value, rates: &mut Rates) -> Option<()> {
    let (_, direction, rate) = text(value.bytes)?.split_whitespace().next_tuple()?;
    let direction = match direction {
        "input" => UPLOAD,
        "output" => DOWNLOAD,
        _ => return None,
    };
    if rate != "access-group" {
        rates[direction].max_bps = limit(bps(rate, "bit")?);
    }
    Some(())
}

/// `T02 rate` is the shaping rate towards the subscriber, and `T03 rate` the guaranteed one.
fn juniper(value: Value, rates: &mut Rates) -> Option<()> {
    match text(value.bytes)?.split_whitespace().next_tuple() {
        Some(("T02", rate)) => rates[DOWNLOAD].max_bps = limit(bps(rate, "bit")?),
        Some(("T03", rate)) => rates[DOWNLOAD].min_bps = Some(bps(rate, "bit")?),
        _ => {}
    }
    Some(())
}

/// accel-ppp's `[time-range,]download[/upload]`, in kbit/s. weir does not know the time ranges, so
/// it prefers a value without one. Anything else is the name of a filter or a plan.
fn filter_id(values: &[Value], reading: &Reading) -> Option<Rates> {
    let read = |value: &Value| {
        let written = text(value.bytes).filter(|&name| !reading.plan_names.contains(name))?;
        if written.parse().is_ok_and(|number: u32| number <= LAST_ACCESS_LIST) {
            return None;
        }
        let (time_range, pair) = written.split_once(',').unwrap_or(("0", written));
        let (download, upload) = pair.split_once(['/', '\\', ':']).unwrap_or((pair, pair));
        let rate = |word| Some(RateEdit { max_bps: limit(bps(word, "kbit")?), min_bps: None });
        Some((time_range.parse::<u32>().ok()?, [rate(download)?, rate(upload)?]))
    };
    values.iter().filter_map(read).min_by_key(|&(time_range, _)| time_range).map(|(_, it)| it)
}
