//! Who may send accounting, and the secrets that they share with weir (RFC 2865, section 3).

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::text;

const MAX_SECRET_FILE_BYTES: u64 = 16 << 10;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ClientSettings {
    #[serde(deserialize_with = "address_or_prefix")]
    pub(super) address: IpNet,
    pub(super) secret_file: PathBuf,
}

fn address_or_prefix<'de, D: Deserializer<'de>>(input: D) -> Result<IpNet, D::Error> {
    let written = String::deserialize(input)?;
    let address = || written.trim().parse().map(|address: IpAddr| address.to_canonical().into());
    let prefix = written.trim().parse::<IpNet>().or_else(|_| address());
    prefix.map(|prefix| prefix.trunc()).map_err(|_| {
        de::Error::custom(format!(
            "{written:?} is not an address or prefix, such as \"192.0.2.1\" or \"192.0.2.0/24\""
        ))
    })
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("(hidden)")
    }
}

impl ClientSettings {
    /// The file's one line, without the blanks around it.
    pub(super) fn read_secret(&self) -> Result<Secret> {
        let read = || {
            let (path, name) = (&self.secret_file, text::path_name(&self.secret_file));
            let secret = text::read(path, MAX_SECRET_FILE_BYTES)?.trim().to_owned();
            ensure!(!secret.is_empty(), "{name}: the file is empty; write the secret in it");
            ensure!(
                !secret.contains('\n'),
                "{name}: the file has several lines; leave only the secret in it"
            );
            Ok(Secret(secret))
        };
        read().with_context(|| format!("the `secret_file` of the RADIUS client {}", self.address))
    }
}
