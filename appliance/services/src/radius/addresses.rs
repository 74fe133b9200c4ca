//! The addresses and prefixes in a request.
//!
//! Source: RFC 2865, sections 5.8, 5.9 and 5.22; RFC 3162, 2.3 and 2.5; RFC 4818; RFC 6911, 3.1.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use weir_files::config::radius::Attribute;
use weir_protocol::services::radius::{MAX_ADDRESSES, can_be_a_subscribers};

use super::attributes::{Value, integer, text};
use super::packet::Fault;

pub(super) const WRONG_SIZE: Fault = Fault::Malformed("an address or number has the wrong size");

/// Those that cannot be used are added to `unusable`.
pub(super) fn addresses<'a>(
    values: &[Value<'a>],
    unusable: &mut Vec<Value<'a>>,
) -> Result<Vec<(Attribute, IpNet)>, Fault> {
    let mut addresses = Vec::<(Attribute, IpNet)>::new();
    for &value in values {
        let ipv4 = || integer(value.bytes).map(Ipv4Addr::from).ok_or(WRONG_SIZE);
        let prefix = match value.attribute {
            Attribute::FramedIpAddress => Some(IpAddr::from(ipv4()?).into()),
            Attribute::FramedIpNetmask => match (addresses.first(), ipv4()?) {
                (Some(&(Attribute::FramedIpAddress, IpNet::V4(own))), mask) => {
                    Ipv4Net::with_netmask(own.addr(), mask).ok().map(IpNet::from)
                }
                _ => continue,
            },
            Attribute::FramedIpv6Address => {
                let octets = <[u8; 16]>::try_from(value.bytes).or(Err(WRONG_SIZE))?;
                Some(IpAddr::from(octets).into())
            }
            Attribute::FramedIpv6Prefix | Attribute::DelegatedIpv6Prefix => {
                ipv6_prefix(value.bytes)?
            }
            Attribute::FramedRoute | Attribute::FramedIpv6Route => route(value.bytes),
            _ => continue,
        };
        match prefix.map(|prefix| prefix.trunc()) {
            Some(prefix) if addresses.iter().any(|&(_, known)| known == prefix) => {}
            Some(prefix) if can_be_a_subscribers(prefix) && addresses.len() < MAX_ADDRESSES => {
                addresses.push((value.attribute, prefix));
            }
            // A NAS may send zeros until it has assigned an address.
            Some(prefix) if prefix.addr().is_unspecified() && text(value.bytes) == Some("") => {}
            _ => unusable.push(value),
        }
    }
    Ok(addresses)
}

/// A reserved byte, the length, and up to 16 bytes of the prefix.
fn ipv6_prefix(bytes: &[u8]) -> Result<Option<IpNet>, Fault> {
    let (&[_, length], given) = bytes.split_first_chunk().ok_or(WRONG_SIZE)?;
    let mut octets = [0; 16];
    octets.get_mut(..given.len()).ok_or(WRONG_SIZE)?.copy_from_slice(given);
    Ok(Ipv6Net::new(Ipv6Addr::from(octets), length).ok().map(IpNet::from))
}

/// `prefix[/length] gateway metrics`, or Cisco's `prefix netmask gateway`.
fn route(bytes: &[u8]) -> Option<IpNet> {
    let mut words = text(bytes)?.split_whitespace();
    let destination = words.next()?;
    let Ok(address) = destination.parse::<Ipv4Addr>() else {
        return destination.parse().or_else(|_| destination.parse::<IpAddr>().map(Into::into)).ok();
    };
    // No gateway's address begins with 255.
    if let Some(mask) = words.next().filter(|word| word.starts_with("255.")) {
        return Ipv4Net::with_netmask(address, mask.parse().ok()?).ok().map(IpNet::from);
    }
    let classful = match address.octets()[0] {
        ..128 => 8,
        128..192 => 16,
        192.. => 24,
    };
    // Whoever writes `10.1.2.3` means that host, and not all of 10.0.0.0/8.
    let network = Ipv4Net::new(address, classful).ok().filter(|it| *it == it.trunc());
    Some(network.unwrap_or(address.into()).into())
}
