//! UPDATE messages, with the error handling of RFC 7606.
//!
//! A malformed attribute withdraws the routes that it came with. Only an UPDATE whose prefixes
//! cannot be told closes the session. Attributes not named here are skipped unread, so
//! `bgpkit-parser`'s decoders for the rest of BGP are out of a neighbour's reach.

use bgpkit_parser::bgp::attributes::parse_attributes;
use bgpkit_parser::models::{AsPath, AsPathSegment, AsnLength, AttributeValue, Community};
use bytes::Bytes;

use super::message::Fault;
use super::nlri::{Action, Family, Nlri};
use super::path::Path;

const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const NEXT_HOP: u8 = 3;
const MULTI_EXIT_DISC: u8 = 4;
const LOCAL_PREF: u8 = 5;
const COMMUNITIES: u8 = 8;
const MP_REACH_NLRI: u8 = 14;
const MP_UNREACH_NLRI: u8 = 15;
const AS4_PATH: u8 = 17;
const LARGE_COMMUNITIES: u8 = 32;

const EXTENDED_LENGTH: u8 = 0x10;
const DEFAULT_LOCAL_PREFERENCE: u32 = 100;

/// What the OPEN messages settled.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub(super) four_byte_asns: bool,
    /// The neighbour is in weir's own AS.
    pub(super) internal: bool,
}

#[derive(Debug, Default)]
pub(super) struct Update {
    pub(super) withdrawn: Vec<Nlri>,
    pub(super) announced: Vec<Nlri>,
    pub(super) path: Path,
    /// Why the announcements were moved to `withdrawn`, if they were.
    pub(super) malformed: Option<String>,
}

struct Attribute<'a> {
    code: u8,
    value: &'a [u8],
    /// With its flags, code and length.
    whole: &'a [u8],
}

impl Update {
    pub(super) fn decode(body: &[u8], dialect: Dialect) -> Result<Self, Fault> {
        let bad_list = |cause: &str| Fault::new(Fault::BAD_ATTRIBUTE_LIST, cause);
        let overrun = || bad_list("an UPDATE's sections are longer than the message");
        let (withdrawn, rest) = split_counted(body).ok_or_else(overrun)?;
        let (mut section, announced) = split_counted(rest).ok_or_else(overrun)?;
        let prefixes = |list, action| {
            let malformed = || Fault::new(Fault::BAD_NETWORK, "an UPDATE has a malformed prefix");
            Family::IPV4_UNICAST.decode(list, action).ok_or_else(malformed)
        };
        let mut update = Self {
            withdrawn: prefixes(withdrawn, Action::Withdraw)?,
            announced: prefixes(announced, Action::Announce)?,
            ..Self::default()
        };

        let mut attributes = Vec::new();
        let mut seen = [false; 256];
        while let Some((attribute, rest)) = split_attribute(section) {
            section = rest;
            let repeated = std::mem::replace(&mut seen[usize::from(attribute.code)], true);
            match attribute.code {
                MP_REACH_NLRI | MP_UNREACH_NLRI if repeated => {
                    return Err(bad_list("an UPDATE repeats a multiprotocol attribute"));
                }
                MP_REACH_NLRI => update.announced.extend(multiprotocol(&attribute)?),
                MP_UNREACH_NLRI => update.withdrawn.extend(multiprotocol(&attribute)?),
                _ if repeated => {}
                _ => attributes.push(attribute),
            }
        }

        let announces = !announced.is_empty() || seen[usize::from(MP_REACH_NLRI)];
        let path = match *section {
            [] if !announces => return Ok(update),
            [] => decode_path(&attributes, dialect, !announced.is_empty()),
            // Section 5.2: the prefixes may lie in the part that cannot be read.
            _ if !announces || matches!(section, [_, MP_REACH_NLRI | MP_UNREACH_NLRI, ..]) => {
                return Err(bad_list("an attribute's length hides an UPDATE's prefixes"));
            }
            _ => Err("an attribute is longer than its section".to_owned()),
        };
        match path {
            Ok(path) => update.path = path,
            Err(cause) => {
                update.withdrawn.append(&mut update.announced);
                update.malformed = Some(cause);
            }
        }
        Ok(update)
    }
}

/// Splits off a field that follows its two-byte length.
fn split_counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*length).into())
}

fn split_attribute(section: &[u8]) -> Option<(Attribute<'_>, &[u8])> {
    let (&[flags, code], rest) = section.split_first_chunk()?;
    let (value, rest) = if flags & EXTENDED_LENGTH == 0 {
        let (&length, rest) = rest.split_first()?;
        rest.split_at_checked(length.into())?
    } else {
        split_counted(rest)?
    };
    Some((Attribute { code, value, whole: section.get(..section.len() - rest.len())? }, rest))
}

fn multiprotocol(attribute: &Attribute) -> Result<Vec<Nlri>, Fault> {
    let decode = || {
        let (&[high, low, safi], rest) = attribute.value.split_first_chunk()?;
        let Some(family) = Family::new(u16::from_be_bytes([high, low]), safi) else {
            return Some(Vec::new());
        };
        if attribute.code == MP_UNREACH_NLRI {
            return family.decode(rest, Action::Withdraw);
        }
        let (&next_hop_bytes @ (4 | 16 | 32), rest) = rest.split_first()? else { return None };
        // A reserved byte follows the next hop.
        family.decode(rest.get(usize::from(next_hop_bytes) + 1..)?, Action::Announce)
    };
    let cause = "an UPDATE has a malformed multiprotocol attribute";
    decode().ok_or_else(|| Fault::new(Fault::BAD_OPTIONAL_ATTRIBUTE, cause))
}

fn decode_path(all: &[Attribute], dialect: Dialect, has_next_hop: bool) -> Result<Path, String> {
    let value = |code| {
        let attribute = all.iter().find(|attribute| attribute.code == code);
        attribute.map(|attribute| decode_attribute(attribute, dialect)).transpose()
    };
    let required = |code| value(code)?.ok_or_else(|| format!("attribute {code} is missing"));

    required(ORIGIN)?;
    value(MULTI_EXIT_DISC)?;
    if has_next_hop {
        required(NEXT_HOP)?;
    }
    let mut path = Path { local_preference: DEFAULT_LOCAL_PREFERENCE, ..Path::default() };
    if let AttributeValue::AsPath(mut as_path) = required(AS_PATH)? {
        // A malformed AS4_PATH is merely discarded (RFC 6793, section 6).
        if !dialect.four_byte_asns
            && let Ok(Some(AttributeValue::As4Path(wide))) = value(AS4_PATH)
        {
            as_path = AsPath::merge_aspath_as4path(&as_path, &wide);
        }
        path.hops = as_path.route_len() as u16;
        path.as_path = as_path.iter_segments().map(print).collect::<Vec<_>>().join(" ").into();
    }
    if dialect.internal
        && let Some(AttributeValue::LocalPreference(preference)) = value(LOCAL_PREF)?
    {
        path.local_preference = preference;
    }
    if let Some(AttributeValue::Communities(communities)) = value(COMMUNITIES)? {
        path.communities = communities.iter().map(community_number).collect();
    }
    if let Some(AttributeValue::LargeCommunities(large)) = value(LARGE_COMMUNITIES)? {
        path.large_communities =
            large.iter().map(|c| [c.global_admin, c.local_data[0], c.local_data[1]]).collect();
    }
    Ok(path)
}

fn decode_attribute(attribute: &Attribute, dialect: Dialect) -> Result<AttributeValue, String> {
    let width = if dialect.four_byte_asns { AsnLength::Bits32 } else { AsnLength::Bits16 };
    let bytes = Bytes::copy_from_slice(attribute.whole);
    let value = parse_attributes(bytes, &width, false, None, None, None)
        .ok()
        .filter(|parsed| !parsed.has_validation_warnings())
        .and_then(|parsed| parsed.into_iter().next());
    // The crate accepts empty lists and segments, which RFC 7606 calls malformed.
    let is_filled = |value: &AttributeValue| match value {
        AttributeValue::AsPath(path) | AttributeValue::As4Path(path) => {
            !path.iter_segments().any(AsPathSegment::is_empty)
        }
        _ => !attribute.value.is_empty(),
    };
    value.filter(is_filled).ok_or_else(|| format!("attribute {} is malformed", attribute.code))
}

fn print(segment: &AsPathSegment) -> String {
    let numbers: Vec<_> = segment.iter().map(|&asn| u32::from(asn).to_string()).collect();
    match segment {
        AsPathSegment::AsSequence(_) => numbers.join(" "),
        AsPathSegment::AsSet(_) => format!("{{{}}}", numbers.join(",")),
        AsPathSegment::ConfedSequence(_) => format!("({})", numbers.join(" ")),
        AsPathSegment::ConfedSet(_) => format!("({})", numbers.join(",")),
    }
}

fn community_number(community: &Community) -> u32 {
    match *community {
        Community::NoExport => 0xffff_ff01,
        Community::NoAdvertise => 0xffff_ff02,
        Community::NoExportSubConfed => 0xffff_ff03,
        Community::Custom(asn, value) => u32::from(asn) << 16 | u32::from(value),
    }
}
