//! Picks out of a request the attributes that say something of a subscriber, and reads their types.
//!
//! Source: RFC 2865, section 5, and the vendors' dictionaries.

use std::fmt::Write;

use compact_str::CompactString;
use weir_files::config::radius::{Attribute, Reading};
use weir_protocol::services::radius::is_name;

use super::packet::{Request, has_whole_attributes, split_attributes};

const VENDOR_SPECIFIC: u8 = 26;

// The IANA's enterprise numbers.
const STANDARD: u32 = 0;
const CISCO: u32 = 9;
const HUAWEI: u32 = 2011;
const BROADBAND_FORUM: u32 = 3561;
const JUNIPER_ERX: u32 = 4874;
const WISPR: u32 = 14122;
const MIKROTIK: u32 = 14988;

const ACCT_LINK_COUNT: u8 = 51;
const CISCO_AV_PAIR: u8 = 1;
const ERX_SERVICE_SESSION: u8 = 83;

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub(super) attribute: Attribute,
    /// Its type, which tells apart the members of a vendor's set of rates.
    pub(super) number: u8,
    pub(super) bytes: &'a [u8],
}

/// Each attribute's vendor, type and value.
fn with_vendors<'a>(request: &Request<'a>) -> impl Iterator<Item = (u32, u8, &'a [u8])> {
    request.attributes().flat_map(|(number, bytes)| {
        let (vendor, nested) = match bytes.split_first_chunk() {
            // Some vendors have a format of their own.
            Some((&vendor, nested))
                if number == VENDOR_SPECIFIC && has_whole_attributes(nested) =>
            {
                (u32::from_be_bytes(vendor), nested)
            }
            _ => (STANDARD, &[][..]),
        };
        let nested = split_attributes(nested).filter(move |_| vendor != STANDARD);
        nested
            .map(move |(number, bytes)| (vendor, number, bytes))
            .chain([(STANDARD, number, bytes)])
    })
}

/// In the order of [`Attribute`], and then in the request's.
pub(super) fn subscribers_values<'a>(request: &Request<'a>, reading: &Reading) -> Vec<Value<'a>> {
    let known = with_vendors(request).filter_map(|(vendor, number, bytes)| {
        let (attribute, bytes) = match (vendor, number) {
            (CISCO, CISCO_AV_PAIR) => av_pair(bytes)?,
            _ => (attribute(vendor, number)?, bytes),
        };
        Some(Value { attribute, number, bytes })
    });
    let wanted = known.filter(|it| !it.bytes.is_empty() && !reading.ignore.contains(&it.attribute));
    let mut values = Vec::from_iter(wanted);
    values.sort_by_key(|value| value.attribute);
    values
}

/// Whether it is about one link of multilink PPP, or one service of Cisco's or Juniper's.
pub(super) fn is_part_of_a_session(request: &Request) -> bool {
    with_vendors(request).any(|(vendor, number, bytes)| match (vendor, number) {
        (STANDARD, ACCT_LINK_COUNT) | (JUNIPER_ERX, ERX_SERVICE_SESSION) => true,
        (CISCO, CISCO_AV_PAIR) => bytes.starts_with(b"parent-session-id="),
        _ => false,
    })
}

fn attribute(vendor: u32, number: u8) -> Option<Attribute> {
    Some(match (vendor, number) {
        (STANDARD, 1) => Attribute::UserName,
        (STANDARD, 8) => Attribute::FramedIpAddress,
        (STANDARD, 9) => Attribute::FramedIpNetmask,
        (STANDARD, 11) => Attribute::FilterId,
        (STANDARD, 22) => Attribute::FramedRoute,
        (STANDARD, 25) => Attribute::Class,
        (STANDARD, 31) => Attribute::CallingStationId,
        (STANDARD, 87) => Attribute::NasPortId,
        (STANDARD, 89) => Attribute::ChargeableUserIdentity,
        (STANDARD, 97) => Attribute::FramedIpv6Prefix,
        (STANDARD, 99) => Attribute::FramedIpv6Route,
        (STANDARD, 123) => Attribute::DelegatedIpv6Prefix,
        (STANDARD, 168) => Attribute::FramedIpv6Address,
        (BROADBAND_FORUM, 1) => Attribute::AgentCircuitId,
        (BROADBAND_FORUM, 2) => Attribute::AgentRemoteId,
        (CISCO, 250) => Attribute::CiscoAccountInfo,
        (CISCO, 251) => Attribute::CiscoServiceInfo,
        (HUAWEI, 2 | 3 | 5 | 6) => Attribute::HuaweiRates,
        (HUAWEI, 31) => Attribute::HuaweiQosProfileName,
        (JUNIPER_ERX, 10) => Attribute::ErxIngressPolicyName,
        (JUNIPER_ERX, 11) => Attribute::ErxEgressPolicyName,
        (JUNIPER_ERX, 65) => Attribute::ErxServiceActivate,
        (JUNIPER_ERX, 108) => Attribute::ErxCosShaping,
        (MIKROTIK, 3) => Attribute::MikrotikGroup,
        (MIKROTIK, 8) => Attribute::MikrotikRateLimit,
        (WISPR, 5..=8) => Attribute::WisprBandwidth,
        _ => return None,
    })
}

/// Cisco's `protocol:key=value`, in which the protocol is optional.
fn av_pair(bytes: &[u8]) -> Option<(Attribute, &[u8])> {
    let (key, value) = text(bytes)?.split_once('=')?;
    let attribute = match key.rsplit(':').next()?.trim() {
        "sub-qos-policy-in" => Attribute::CiscoPolicyIn,
        "sub-qos-policy-out" => Attribute::CiscoPolicyOut,
        _ if value.starts_with("rate-limit ") => Attribute::CiscoRateLimit,
        _ => return None,
    };
    Some((attribute, value.as_bytes()))
}

pub(super) fn integer(bytes: &[u8]) -> Option<u32> {
    bytes.try_into().ok().map(u32::from_be_bytes)
}

/// Without blanks around it, or the NUL with which some clients end it.
pub(super) fn text(bytes: &[u8]) -> Option<&str> {
    Some(str::from_utf8(bytes).ok()?.trim_end_matches('\0').trim())
}

/// The text, or else the bytes in hexadecimal, as in `0x00040a01`. `None` if it is blank.
pub(super) fn name(bytes: &[u8]) -> Option<CompactString> {
    match text(bytes) {
        Some("") => None,
        Some(text) if is_name(text) => Some(text.into()),
        _ => Some(bytes.iter().fold("0x".into(), |mut digits, byte| {
            _ = write!(digits, "{byte:02x}");
            digits
        })),
    }
}
