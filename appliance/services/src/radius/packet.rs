//! Checks a datagram's framing and authenticators, and makes its response.
//!
//! Source: RFC 2866, sections 3 and 4; RFC 2869, section 5.14; RFC 5997 for Status-Server.

use hmac::{Hmac, Mac};
use md5::{Digest, Md5};

const HEADER_BYTES: usize = 20;
pub(super) const MAX_BYTES: usize = 4095;

const ACCOUNTING_REQUEST: u8 = 4;
const ACCOUNTING_RESPONSE: u8 = 5;
const STATUS_SERVER: u8 = 12;

const PROXY_STATE: u8 = 33;
const MESSAGE_AUTHENTICATOR: u8 = 80;

const ZEROS: [u8; 16] = [0; 16];

/// Why a datagram gets no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Malformed(&'static str),
    /// Its code is not that of accounting.
    WrongCode,
    WrongAuthenticator,
}

/// A request that was made by someone who knows the secret.
pub struct Request<'a> {
    header: &'a [u8; HEADER_BYTES],
    attributes: &'a [u8],
}

/// Each type and value, up to the first whose length is wrong. Vendors nest the same format.
pub(super) fn split_attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[kind, length], rest) = bytes.split_first_chunk()?;
        let value;
        (value, bytes) = rest.split_at_checked(usize::from(length).checked_sub(2)?)?;
        Some((kind, value))
    })
}

pub(super) fn has_whole_attributes(bytes: &[u8]) -> bool {
    split_attributes(bytes).map(|(_, value)| 2 + value.len()).sum::<usize>() == bytes.len()
}

impl<'a> Request<'a> {
    pub fn check(datagram: &'a [u8], secret: &[u8]) -> Result<Self, Fault> {
        let (header, rest) = (datagram.split_first_chunk::<HEADER_BYTES>())
            .ok_or(Fault::Malformed("it is shorter than a header"))?;
        let length = usize::from(u16::from_be_bytes([header[2], header[3]]));
        if !(HEADER_BYTES..=MAX_BYTES).contains(&length) {
            return Err(Fault::Malformed("its Length is out of range"));
        }
        // What lies beyond the length is padding.
        let attributes = (rest.get(..length - HEADER_BYTES))
            .ok_or(Fault::Malformed("it is shorter than its Length"))?;
        if !has_whole_attributes(attributes) {
            return Err(Fault::Malformed("an attribute's length is wrong"));
        }
        let request = Self { header, attributes };
        let is_authentic = match header[0] {
            ACCOUNTING_REQUEST => {
                let expected = digest([&header[..4], &ZEROS, attributes, secret]);
                are_equal(&expected, request.authenticator())
                    && request.message_authenticator_holds(&ZEROS, secret) != Some(false)
            }
            STATUS_SERVER => {
                request.message_authenticator_holds(request.authenticator(), secret) == Some(true)
            }
            _ => return Err(Fault::WrongCode),
        };
        if is_authentic { Ok(request) } else { Err(Fault::WrongAuthenticator) }
    }

    /// A proxy asks whether weir is alive.
    pub(super) fn is_status_server(&self) -> bool {
        self.header[0] == STATUS_SERVER
    }

    /// It has the identifier and the authenticator, so only a retransmission has the same.
    pub(super) fn header(&self) -> &[u8] {
        self.header
    }

    pub(super) fn attributes(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        split_attributes(self.attributes)
    }

    fn authenticator(&self) -> &[u8] {
        &self.header[4..]
    }

    /// `None` if there is none. `authenticator` is what the header had when the client computed it.
    fn message_authenticator_holds(&self, authenticator: &[u8], secret: &[u8]) -> Option<bool> {
        let (_, claimed) = self.attributes().find(|&(kind, _)| kind == MESSAGE_AUTHENTICATOR)?;
        let Ok(mut hmac) = Hmac::<Md5>::new_from_slice(secret) else { return Some(false) };
        hmac.update(&self.header[..4]);
        hmac.update(authenticator);
        for (kind, value) in self.attributes() {
            hmac.update(&[kind, value.len() as u8 + 2]);
            hmac.update(if kind == MESSAGE_AUTHENTICATOR { &ZEROS } else { value });
        }
        Some(hmac.verify_slice(claimed).is_ok())
    }

    pub fn response(&self, secret: &[u8]) -> Vec<u8> {
        let mut response = self.header.to_vec();
        for (kind, value) in self.attributes().filter(|&(kind, _)| kind == PROXY_STATE) {
            response.extend([kind, value.len() as u8 + 2].iter().chain(value));
        }
        // It is no longer than the request.
        let length = (response.len() as u16).to_be_bytes();
        response[0] = ACCOUNTING_RESPONSE;
        response[2..4].copy_from_slice(&length);
        let authenticator = digest([&response, secret]);
        response[4..HEADER_BYTES].copy_from_slice(&authenticator);
        response
    }
}

fn digest<const N: usize>(parts: [&[u8]; N]) -> [u8; 16] {
    parts.into_iter().fold(Md5::new(), Md5::chain_update).finalize().into()
}

/// It takes as long wherever they differ, so that an authenticator cannot be guessed byte by byte.
fn are_equal(expected: &[u8; 16], claimed: &[u8]) -> bool {
    let differences = expected.iter().zip(claimed).fold(0, |all, (a, b)| all | (a ^ b));
    std::hint::black_box(differences) == 0
}
