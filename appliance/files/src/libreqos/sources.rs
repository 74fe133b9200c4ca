//! Reads and decodes the two files.

use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::code_page::{detect, json_strings};
use crate::text::{decode_export, path_name, read_bytes};

const MAX_FILE_BYTES: u64 = 256 << 20;

/// Stands in for the subscriber file where there is none.
const NO_ROWS: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
    Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n";

/// The decoded files, with the names that messages give them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sources {
    pub devices_name: String,
    pub devices: String,
    /// The name and the text.
    pub network: Option<(String, String)>,
    /// The legacy code page that a file was read in, if any.
    #[serde(skip)]
    pub code_page: Option<&'static str>,
}

impl Sources {
    pub(crate) fn read(devices: Option<&Path>, network: Option<&Path>) -> Result<Self> {
        let read = |path| {
            let name = path_name(path);
            anyhow::Ok((name.clone(), read_bytes(path, MAX_FILE_BYTES).context(name)?))
        };
        let no_rows = || Ok(("[subscribers]".into(), NO_ROWS.into()));
        Self::decode(devices.map_or_else(no_rows, read)?, network.map(read).transpose()?)
    }

    /// Each file is its name and its bytes.
    pub fn decode(devices: (String, Vec<u8>), network: Option<(String, Vec<u8>)>) -> Result<Self> {
        let (devices_name, devices_bytes) = devices;
        let (mut code_page, mut tree_code_page) = (None, None);
        let decode_tree = |(name, bytes): (String, Vec<u8>)| {
            let text = decode_export(&bytes, |legacy| {
                *tree_code_page.insert(match str::from_utf8(&devices_bytes) {
                    Ok(rows) => detect(legacy, rows),
                    // The same program has written both, and the rows are more to guess from.
                    Err(_) => detect(&[legacy, b"\n", &devices_bytes].concat(), ""),
                })
            });
            anyhow::Ok((name.clone(), text.context(name)?))
        };
        let network = network.map(decode_tree).transpose()?;
        let devices = decode_export(&devices_bytes, |legacy| {
            let names = network.as_ref().map(|(_, json)| json_strings(json));
            *code_page.insert(detect(legacy, &names.unwrap_or_default()))
        });
        let devices = devices.with_context(|| devices_name.clone())?;
        let code_page = code_page.or(tree_code_page).map(|encoding| encoding.name());
        Ok(Self { devices_name, devices, network, code_page })
    }

    pub fn has_same_text(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|it| it.network.as_ref().map(|(_, text)| text));
        self.devices == other.devices && own == others
    }
}
