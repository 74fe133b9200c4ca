//! The values that an operator can set on a subscriber or a site, and their checks.

use std::fmt;
use std::time::Duration;

use compact_str::CompactString;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_files::config::Direction;
use weir_files::libreqos::{RATES_BPS, composed, prefix};
use weir_pipeline::Rate;
use weir_protocol::control::{RateEdit, SiteEdit, SubscriberEdit};

const MAX_TEXT_BYTES: usize = 255;
const MAX_ADDRESSES: usize = 1024;
const LONGEST_TIME: Duration = Duration::from_secs(10 * 366 * 86_400);

/// The names of the rates, by direction.
pub(crate) const MAX_BPS: [&str; 2] = ["download.max_bps", "upload.max_bps"];
pub(crate) const MIN_BPS: [&str; 2] = ["download.min_bps", "upload.min_bps"];

/// `None` is a value that is not set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Values {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<CompactString>,
    /// Empty for the link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) parent: Option<CompactString>,
    /// Sorted, and without host bits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) addresses: Option<Vec<IpNet>>,
    /// Download, then upload.
    pub(crate) max_bps: [Option<u64>; 2],
    pub(crate) min_bps: [Option<u64>; 2],
}

impl Values {
    pub(crate) fn of_subscriber(edit: &SubscriberEdit) -> Result<Self, String> {
        let name = edit.name.as_deref().map(|name| text("name", name)).transpose()?;
        let addresses = edit.addresses.as_deref().map(addresses).transpose()?;
        Ok(Self { name, addresses, ..Self::common(&edit.parent, [edit.download, edit.upload])? })
    }

    pub(crate) fn of_site(edit: &SiteEdit) -> Result<Self, String> {
        Self::common(&edit.parent, [edit.download, edit.upload])
    }

    fn common(parent: &Option<String>, rates: [RateEdit; 2]) -> Result<Self, String> {
        Direction::BOTH
            .into_iter()
            .try_for_each(|it| check_rates(it as usize, rates[it as usize]))?;
        Ok(Self {
            parent: parent.as_deref().map(|name| text("parent", &composed(name))).transpose()?,
            max_bps: rates.map(|rates| rates.max_bps),
            min_bps: rates.map(|rates| rates.min_bps),
            ..Self::default()
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Unsets whatever `newer` sets.
    pub(crate) fn give_way_to(&mut self, newer: &Self) {
        self.name.take_if(|_| newer.name.is_some());
        self.parent.take_if(|_| newer.parent.is_some());
        self.addresses.take_if(|_| newer.addresses.is_some());
        let rates = self.max_bps.iter_mut().chain(&mut self.min_bps);
        for (own, newer) in rates.zip(newer.max_bps.iter().chain(&newer.min_bps)) {
            own.take_if(|_| newer.is_some());
        }
    }
}

/// For the log. Text is quoted and escaped.
impl fmt::Display for Values {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let texts = [("name", &self.name), ("parent", &self.parent)];
        let texts =
            texts.into_iter().filter_map(|(field, it)| Some(format!("{field} {:?}", it.as_ref()?)));
        let addresses = self.addresses.iter().map(|all| format!("addresses {all:?}"));
        let rates = ["download", "upload", "download minimum", "upload minimum"].into_iter();
        let rates = rates.zip(self.max_bps.into_iter().chain(self.min_bps));
        let rates = rates.filter_map(|(field, bps)| Some(format!("{field} {}", Rate(bps?))));
        out.write_str(&Vec::from_iter(texts.chain(addresses).chain(rates)).join(", "))
    }
}

/// As in the subscriber file, spaces around it do not count.
fn text(field: &str, text: &str) -> Result<CompactString, String> {
    let text = text.trim();
    if text.len() > MAX_TEXT_BYTES {
        Err(format!("{field}: it is longer than {MAX_TEXT_BYTES} bytes, the limit"))
    } else if text.contains(char::is_control) {
        Err(format!("{field}: {text:?} has a control character in it"))
    } else {
        Ok(text.into())
    }
}

/// An ID, or the name of a site or a token.
pub(crate) fn key(field: &str, key: &str) -> Result<CompactString, String> {
    Some(text(field, key)?)
        .filter(|key| !key.is_empty())
        .ok_or_else(|| format!("{field}: it is empty"))
}

pub(crate) fn lifetime(seconds: Option<f64>) -> Result<Option<Duration>, String> {
    let checked = |seconds| {
        let span = Duration::try_from_secs_f64(seconds).ok();
        span.filter(|span| (Duration::from_millis(1)..=LONGEST_TIME).contains(span))
            .ok_or_else(|| "for_seconds: it must be from a millisecond to ten years".to_owned())
    };
    seconds.map(checked).transpose()
}

fn addresses(words: &[String]) -> Result<Vec<IpNet>, String> {
    if words.len() > MAX_ADDRESSES {
        return Err(format!("addresses: there are more than {MAX_ADDRESSES}, the limit"));
    }
    let parse = |word: &String| {
        let word = text("addresses", word)?;
        // A file's slip is mended with a warning. Here, whoever made it is there to be asked.
        match prefix(&word) {
            None => Err(format!("addresses: {word:?} is not a valid address or prefix")),
            Some(written) if written != written.trunc() => Err(format!(
                "addresses: {written} has host bits set; write {} or {}",
                written.addr(),
                written.trunc()
            )),
            // Java and Node write an IPv4 address so.
            Some(IpNet::V6(host)) if host.prefix_len() == 128 => {
                Ok(host.addr().to_canonical().into())
            }
            Some(prefix) => Ok(prefix),
        }
    };
    let mut prefixes = words.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
    prefixes.sort_unstable();
    prefixes.dedup();
    Ok(prefixes)
}

fn check_rates(direction: usize, RateEdit { max_bps, min_bps }: RateEdit) -> Result<(), String> {
    let (max, min) = (MAX_BPS[direction], MIN_BPS[direction]);
    let (lowest, highest) = (Rate(*RATES_BPS.start()), Rate(*RATES_BPS.end()));
    match (max_bps, min_bps) {
        (Some(0), _) => {
            Err(format!("{max}: it cannot be zero; to suspend, set a rate as low as {lowest}"))
        }
        (Some(bps), _) if !RATES_BPS.contains(&bps) => {
            Err(format!("{max}: {} is not from {lowest} to {highest}", Rate(bps)))
        }
        (_, Some(bps)) if bps > max_bps.unwrap_or(highest.0) => Err(format!(
            "{min}: {} is above the maximum, {}",
            Rate(bps),
            max_bps.map_or(highest, Rate)
        )),
        _ => Ok(()),
    }
}
