//! The Integrated Services objects (RFC 2210): a sender's TSpec, and a receiver's flowspec for
//! controlled load (RFC 2211) or guaranteed service (RFC 2212).

use weir_reservations::rsvp::{Flowspec, TokenBucket};

use super::datagram::array;

const GENERAL: u8 = 1;
const GUARANTEED: u8 = 2;
const CONTROLLED_LOAD: u8 = 5;
const TOKEN_BUCKET: u8 = 127;
const GUARANTEED_RSPEC: u8 = 130;

/// RFC 2211's limits: 40 terabytes a second, and 250 gigabytes.
const MAX_RATE: f32 = 40e12;
const MAX_DEPTH: f32 = 250e9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SpecError {
    /// Malformed, or for a service that weir does not know. The routers can judge it.
    Unknown,
    /// Not a number, out of range, or a rate below the token rate.
    BadValue,
}

/// An object's service, and its parameters as (number, value).
fn parse(body: &[u8]) -> Option<(u8, impl Fn(u8) -> Option<Vec<f32>>)> {
    let (version, message, _) = split(body)?;
    let (service, parameters, _) = split(message).filter(|_| version >> 4 == 0)?;
    let parameter = move |wanted| {
        let mut rest = parameters;
        loop {
            let (number, value, after) = split(rest)?;
            if number == wanted {
                return Some(value.as_chunks().0.iter().copied().map(f32::from_be_bytes).collect());
            }
            rest = after;
        }
    };
    Some((service, parameter))
}

/// Every level has the same header: a number, flags, and a length in words.
fn split(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let [number, _, high, low] = array(bytes, 0)?;
    let length = usize::from(u16::from_be_bytes([high, low])) * 4;
    let (value, rest) = bytes.get(4..)?.split_at_checked(length)?;
    Some((number, value, rest))
}

fn token_bucket(words: Option<Vec<f32>>) -> Result<TokenBucket, SpecError> {
    let Some(&[rate, depth, peak, least, _]) = words.as_deref() else {
        return Err(SpecError::Unknown);
    };
    // The peak rate, which is not enforced, may be infinite, and some routers leave it zero.
    if !(1.0..=MAX_DEPTH).contains(&depth) || !(peak >= rate || peak == 0.0) {
        return Err(SpecError::BadValue);
    }
    // It is an integer, and one above the depth would let nothing through.
    let min_packet_bytes = u16::try_from(least.to_bits()).unwrap_or(u16::MAX).min(depth as u16);
    Ok(TokenBucket {
        rate_bps: bits_per_second(rate)?,
        depth_bytes: depth.ceil() as u64,
        min_packet_bytes,
    })
}

fn bits_per_second(bytes: f32) -> Result<u64, SpecError> {
    let valid = (1.0..=MAX_RATE).contains(&bytes);
    valid.then(|| (bytes * 8.0).ceil() as u64).ok_or(SpecError::BadValue)
}

pub(super) fn sender_tspec(body: &[u8]) -> Result<TokenBucket, SpecError> {
    match parse(body) {
        Some((GENERAL, parameter)) => token_bucket(parameter(TOKEN_BUCKET)),
        _ => Err(SpecError::Unknown),
    }
}

pub(super) fn flowspec(body: &[u8]) -> Result<Flowspec, SpecError> {
    let Some((service @ (GUARANTEED | CONTROLLED_LOAD), parameter)) = parse(body) else {
        return Err(SpecError::Unknown);
    };
    let mut bucket = token_bucket(parameter(TOKEN_BUCKET))?;
    if service == GUARANTEED {
        let Some(&[rate, _slack]) = parameter(GUARANTEED_RSPEC).as_deref() else {
            return Err(SpecError::Unknown);
        };
        let rate_bps = bits_per_second(rate)?;
        if rate_bps < bucket.rate_bps {
            return Err(SpecError::BadValue);
        }
        bucket.rate_bps = rate_bps;
    }
    Ok(Flowspec { guaranteed: service == GUARANTEED, bucket })
}
