//! What a BGP neighbour sends. The session's parts are private, so they are included again.

#![allow(dead_code, clippy::duplicate_mod, reason = "the parts are used without their session")]

#[path = "../../appliance/services/src/bgp/message.rs"]
mod message;
#[path = "../../appliance/services/src/bgp/nlri.rs"]
mod nlri;
#[path = "../../appliance/services/src/bgp/path.rs"]
mod path;
#[path = "../../appliance/services/src/bgp/rib.rs"]
mod rib;
#[path = "../../appliance/services/src/bgp/update.rs"]
mod update;

use message::{Fault, Open};
use update::{Dialect, Update};

const MAX_PREFIXES: usize = 64;

/// The first byte picks the dialect, and the rest is the connection's stream.
pub fn bgp(input: &[u8]) {
    let Some((&choice, stream)) = input.split_first() else { return };
    let dialect = Dialect { four_byte_asns: choice & 1 != 0, internal: choice & 2 != 0 };
    if let Err(fault) = follow(stream.into(), dialect) {
        let reply = message::take(&mut fault.notification()[..].into());
        assert!(matches!(reply, Ok(Some((message::NOTIFICATION, _)))), "{}", fault.cause);
    }
}

fn follow(mut stream: bytes::BytesMut, dialect: Dialect) -> Result<(), Fault> {
    let mut rib = rib::Rib::default();
    while let Some((kind, body)) = message::take(&mut stream)? {
        match kind {
            message::OPEN => _ = Open::decode(body)?,
            message::NOTIFICATION => drop(message::describe_notification(&body)),
            message::UPDATE => _ = rib.apply(Update::decode(&body, dialect)?, MAX_PREFIXES)?,
            _ => {}
        }
        assert!(rib.counts().0 <= MAX_PREFIXES);
    }
    Ok(())
}
