//! Turns an Accounting-Request into the event that it reports. Source: RFC 2866, section 5.

use std::net::{IpAddr, Ipv4Addr};

use compact_str::{CompactString, ToCompactString};
use weir_files::config::radius::{Attribute, Reading};
use weir_protocol::services::radius::{AccountingEvent, Session, Status, is_name};

use super::addresses::{WRONG_SIZE, addresses};
use super::attributes::{Value, integer, is_part_of_a_session, name, subscribers_values};
use super::packet::{Fault, Request};
use super::rates::{plan_names, rates};

const NAS_IP_ADDRESS: u8 = 4;
const NAS_IDENTIFIER: u8 = 32;
const ACCT_STATUS_TYPE: u8 = 40;
const ACCT_DELAY_TIME: u8 = 41;
const ACCT_SESSION_ID: u8 = 44;
const ACCT_SESSION_TIME: u8 = 46;
const NAS_IPV6_ADDRESS: u8 = 95;

// The values of Acct-Status-Type.
const START: u32 = 1;
const STOP: u32 = 2;
const INTERIM_UPDATE: u32 = 3;
const ACCOUNTING_ON: u32 = 7;
const ACCOUNTING_OFF: u32 = 8;

#[derive(Debug, Default, PartialEq)]
pub struct Decoded {
    /// `None` if the request is of no use to weir. It is answered all the same, or it would be resent.
    pub event: Option<AccountingEvent>,
    /// For the operator: the first thing in it that weir could not use.
    pub unusable: Option<String>,
}

/// `client` stands for a NAS that does not name itself.
pub fn decode(request: &Request, client: IpAddr, reading: &Reading) -> Result<Decoded, Fault> {
    let number = |kind| find(request, kind).map(|it| integer(it).ok_or(WRONG_SIZE)).transpose();
    let status = number(ACCT_STATUS_TYPE)?.ok_or(Fault::Malformed("it has no Acct-Status-Type"))?;
    let (nas, delay_seconds) = (nas(request, client)?, number(ACCT_DELAY_TIME)?.unwrap_or(0));
    let event = |status| Some(AccountingEvent { nas, delay_seconds, status });
    let with_session = match status {
        START => Status::Start,
        STOP => Status::Stop,
        INTERIM_UPDATE => Status::Interim,
        ACCOUNTING_ON | ACCOUNTING_OFF => {
            return Ok(Decoded { event: event(Status::Restart), unusable: None });
        }
        _ => return Ok(Decoded::default()),
    };
    let Some(id) = find(request, ACCT_SESSION_ID).and_then(name) else {
        return Ok(Decoded { event: None, unusable: Some("it has no Acct-Session-Id".into()) });
    };
    let (values, mut unusable) = (subscribers_values(request, reading), Vec::new());
    let session = Session {
        id,
        subscriber: subscriber(&values, reading).unwrap_or_default(),
        seconds: number(ACCT_SESSION_TIME)?,
        is_part: is_part_of_a_session(request),
        addresses: addresses(&values, &mut unusable)?,
        rates: rates(&values, reading, &mut unusable),
        plan_names: plan_names(&values, reading),
    };
    let unusable = if status == START && session.subscriber.is_empty() {
        Some("it has none of the attributes in `subscriber_id`".into())
    } else {
        unusable.first().map(|value| {
            let (attribute, value) =
                (value.attribute.name(), name(value.bytes).unwrap_or_default());
            format!("{attribute} = {value:?} of {:?} cannot be used", session.subscriber)
        })
    };
    Ok(Decoded { event: event(with_session(session)), unusable })
}

fn find<'a>(request: &Request<'a>, wanted: u8) -> Option<&'a [u8]> {
    request.attributes().find(|&(kind, it)| kind == wanted && !it.is_empty()).map(|(_, it)| it)
}

/// Its address comes first, since many routers keep their maker's name as their identifier.
fn nas(request: &Request, client: IpAddr) -> Result<CompactString, Fault> {
    let ipv4 =
        find(request, NAS_IP_ADDRESS).map(|it| integer(it).map(|it| Ipv4Addr::from(it).into()));
    let ipv6 =
        find(request, NAS_IPV6_ADDRESS).map(|it| <[u8; 16]>::try_from(it).ok().map(IpAddr::from));
    for address in ipv4.into_iter().chain(ipv6) {
        let address: IpAddr = address.ok_or(WRONG_SIZE)?;
        if !address.is_unspecified() {
            return Ok(address.to_compact_string());
        }
    }
    Ok(find(request, NAS_IDENTIFIER).and_then(name).unwrap_or_else(|| client.to_compact_string()))
}

fn subscriber(values: &[Value], reading: &Reading) -> Option<CompactString> {
    reading.subscriber_id.iter().find_map(|&attribute| {
        let mut id = name(values.iter().find(|value| value.attribute == attribute)?.bytes)?;
        if reading.strip_realm
            && attribute == Attribute::UserName
            && let Some((user, _realm)) = id.rsplit_once('@')
        {
            id = user.trim().into();
        }
        Some(if reading.lowercase { id.to_lowercase() } else { id }).filter(|id| is_name(id))
    })
}
