//! A class's `match` table: for each header field, the values that it accepts.

use std::{fmt, marker::PhantomData};

use serde::{Deserialize, Deserializer, de};

use super::Prefix;
use crate::packet::{Dscp, Family, Headers};

pub(super) const FIELDS: usize = 13;

/// What a packet has for a field that it lacks. No rule accepts it.
const ABSENT: u128 = u128::MAX;

/// The header fields of one packet, in the order of [`Rule`]'s.
pub(crate) struct Fields(pub(super) [u128; FIELDS]);

impl Fields {
    #[inline]
    pub(crate) fn of(headers: &Headers) -> Self {
        fn or_absent(value: Option<impl Into<u128>>) -> u128 {
            value.map_or(ABSENT, Into::into)
        }
        let key = &headers.key;
        let is_ip = key.family != Family::NotIp;
        let of_ip = |value: u128| if is_ip { value } else { ABSENT };
        let ports = key.ports().filter(|_| !headers.orphan);
        Self([
            address(key.family, key.source),
            address(key.family, key.destination),
            of_ip(key.protocol.into()),
            or_absent(ports.map(|ports| ports.0)),
            or_absent(ports.map(|ports| ports.1)),
            of_ip((headers.traffic_class >> 2).into()),
            of_ip((headers.traffic_class >> 5).into()),
            or_absent(headers.vlan.map(|tag| tag & 0xfff)),
            or_absent(headers.vlan.map(|tag| tag >> 13)),
            or_absent(headers.mpls.map(|entry| entry >> 12)),
            or_absent(headers.mpls.map(|entry| entry >> 9 & 7)),
            of_ip(headers.ip_length.into()),
            key.family as u128,
        ])
    }
}

/// Maps both families into one range of numbers: IPv4 takes the first 2^32 values and IPv6 the
/// rest. The IPv6 addresses that this squeezes together (`::/96`, and the very last) are not
/// routed.
#[inline]
fn address(family: Family, bits: u128) -> u128 {
    match family {
        Family::NotIp => ABSENT,
        Family::Ipv4 => bits,
        Family::Ipv6 => bits.clamp(1 << 32, ABSENT - 1),
    }
}

/// Both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Span {
    pub(super) low: u128,
    pub(super) high: u128,
}

impl Span {
    fn only(value: impl Into<u128> + Copy) -> Self {
        Self { low: value.into(), high: value.into() }
    }
}

/// Every named field must match; within a field, any of its values.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "Table")]
pub(crate) struct Rule {
    /// Each named field, with its spans sorted and apart.
    conditions: Vec<(usize, Vec<Span>)>,
    /// The packet must also have a route that names the class.
    pub(crate) is_by_route: bool,
}

impl Rule {
    pub(crate) fn of_code_points(code_points: &[Dscp]) -> Self {
        let spans = code_points.iter().map(|dscp| Span::only(dscp.0)).collect();
        Table { dscp: Values(spans, PhantomData), ..Table::default() }.into()
    }

    pub(crate) fn matches_everything(&self) -> bool {
        !(self.has_conditions() || self.is_by_route)
    }

    pub(super) fn has_conditions(&self) -> bool {
        !self.conditions.is_empty()
    }

    #[inline]
    pub(super) fn matches(&self, fields: &Fields) -> bool {
        self.conditions.iter().all(|(field, spans)| {
            let value = fields.0[*field];
            let candidate = spans.get(spans.partition_point(|span| span.high < value));
            candidate.is_some_and(|span| span.low <= value)
        })
    }

    /// The least span that holds everything the rule accepts in `field`.
    pub(super) fn hull(&self, field: usize) -> Span {
        let spans = self.conditions.iter().find(|(named, _)| *named == field);
        let ends = spans.and_then(|(_, spans)| Some((spans.first()?.low, spans.last()?.high)));
        let (low, high) = ends.unwrap_or((0, ABSENT));
        Span { low, high }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Table {
    src: Values<Prefix>,
    dst: Values<Prefix>,
    protocol: Values<Protocol>,
    src_port: Values<Numbers<65535>>,
    dst_port: Values<Numbers<65535>>,
    dscp: Values<Dscp>,
    precedence: Values<Numbers<7>>,
    vlan: Values<Numbers<4095>>,
    vlan_priority: Values<Numbers<7>>,
    mpls_label: Values<Numbers<0xf_ffff>>,
    mpls_tc: Values<Numbers<7>>,
    length: Values<Numbers<65535>>,
    ip_version: Values<IpVersion>,
    bgp: bool,
}

impl From<Table> for Rule {
    fn from(table: Table) -> Self {
        let fields: [_; FIELDS] = [
            table.src.0,
            table.dst.0,
            table.protocol.0,
            table.src_port.0,
            table.dst_port.0,
            table.dscp.0,
            table.precedence.0,
            table.vlan.0,
            table.vlan_priority.0,
            table.mpls_label.0,
            table.mpls_tc.0,
            table.length.0,
            table.ip_version.0,
        ];
        let named = fields.into_iter().enumerate().filter(|(_, spans)| !spans.is_empty());
        Self {
            conditions: named.map(|(field, spans)| (field, merged(spans))).collect(),
            is_by_route: table.bgp,
        }
    }
}

fn merged(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let overlap = next.low <= kept.high;
        if overlap {
            kept.high = kept.high.max(next.high);
        }
        overlap
    });
    spans
}

/// A way of writing a field's value.
trait Syntax {
    fn span(text: &str) -> Result<Span, String>;
}

impl Syntax for Prefix {
    fn span(text: &str) -> Result<Span, String> {
        let Self(prefix) = text.parse()?;
        let [low, high] = [prefix.network(), prefix.broadcast()]
            .map(Family::of)
            .map(|(family, bits)| address(family, bits));
        Ok(Span { low, high })
    }
}

struct Protocol;

impl Syntax for Protocol {
    fn span(text: &str) -> Result<Span, String> {
        Ok(Span::only(match text.to_ascii_lowercase().as_str() {
            "icmp" => 1u8,
            "igmp" => 2,
            "tcp" => 6,
            "udp" => 17,
            "rsvp" => 46,
            "gre" => 47,
            "esp" => 50,
            "icmpv6" => 58,
            "ospf" => 89,
            "sctp" => 132,
            number => number.parse().map_err(|_| {
                format!("{text:?} is not a protocol: use tcp, udp, icmp, icmpv6 or a number to 255")
            })?,
        }))
    }
}

struct Numbers<const MAX: u128>;

impl<const MAX: u128> Syntax for Numbers<MAX> {
    fn span(text: &str) -> Result<Span, String> {
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        match (low.trim().parse(), high.trim().parse()) {
            (Ok(low), Ok(high)) if low <= high && high <= MAX => Ok(Span { low, high }),
            _ => Err(format!("{text:?} is not a number or a rising range from 0 to {MAX}")),
        }
    }
}

struct IpVersion;

impl Syntax for IpVersion {
    fn span(text: &str) -> Result<Span, String> {
        match text {
            "4" => Ok(Span::only(Family::Ipv4 as u8)),
            "6" => Ok(Span::only(Family::Ipv6 as u8)),
            _ => Err(format!("{text:?} is not 4 or 6")),
        }
    }
}

impl Syntax for Dscp {
    fn span(text: &str) -> Result<Span, String> {
        text.parse().map(|dscp: Self| Span::only(dscp.0))
    }
}

/// One value, a list, or a string with commas.
struct Values<S>(Vec<Span>, PhantomData<S>);

impl<S> Default for Values<S> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<'de, S: Syntax> Deserialize<'de> for Values<S> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

impl<'de, S: Syntax> de::Visitor<'de> for Values<S> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a value or a list of values")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        let spans: Result<_, _> = text.split(',').map(|value| S::span(value.trim())).collect();
        Ok(Self(spans.map_err(E::custom)?, PhantomData))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(Self(spans, _)) = list.next_element()? {
            self.0.extend(spans);
        }
        if self.0.is_empty() {
            return Err(de::Error::custom("an empty list would match nothing; leave the key out"));
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::{Datagram, Encapsulation::*};

    #[test]
    fn each_key_reads_its_own_field() {
        let frame =
            Datagram::udp("192.0.2.1:5060".parse().unwrap(), "198.19.0.9:80".parse().unwrap())
                .traffic_class(46 << 2)
                .under(&[Vlan(5 << 13 | 300), Mpls(1000)])
                .frame(222);
        let fields = Fields::of(&Headers::parse(&frame, 222));
        for (key, right, wrong) in [
            ("src", r#""192.0.2.0/31""#, r#""::/0""#),
            ("dst", r#"["10.0.0.0/8", "198.19.0.9"]"#, r#""192.0.2.1""#),
            ("protocol", r#""UDP""#, "6"),
            ("src_port", r#""5060-5061""#, "80"),
            ("dst_port", r#""443, 80""#, "[79, 81]"),
            ("dscp", r#""ef""#, r#""cs5""#),
            ("precedence", "5", "4"),
            ("vlan", "300", "5"),
            ("vlan_priority", "5", "0"),
            ("mpls_label", r#""16-1000""#, "1001"),
            ("mpls_tc", "0", r#""1-7""#),
            ("length", "200", "222"),
            ("ip_version", "4", "6"),
        ] {
            let rule = |value| toml::from_str::<Rule>(&format!("{key} = {value}")).unwrap();
            assert!(rule(right).matches(&fields) && !rule(wrong).matches(&fields), "{key}");
        }
    }

    #[test]
    fn a_field_that_the_frame_lacks_matches_nothing() {
        let arp = Fields::of(&Headers::parse(&[&[0; 12][..], &[8, 6], &[0; 46]].concat(), 60));
        for rule in [r#"src = ["::/0", "0.0.0.0/0"]"#, "dscp = 0", r#"vlan = "0-4095""#] {
            assert!(!toml::from_str::<Rule>(rule).unwrap().matches(&arp), "{rule}");
        }
    }
}
