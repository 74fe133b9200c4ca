//! The `[web]` table. See docs/api.md.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Config, Document};
use crate::text::{self, path_name};

const MAX_PEM_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebSettings {
    #[serde(deserialize_with = "super::host::listening_address")]
    pub listen: SocketAddr,
    certificate_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
}

/// The table, with the contents of the files that it names.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct WebConfiguration {
    pub listen: SocketAddr,
    pub tls: Option<TlsFiles>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TlsFiles {
    pub certificate: PemFile,
    pub key: PemFile,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PemFile {
    /// For messages: the configuration's key, and the path.
    pub place: String,
    pub text: String,
}

pub(super) fn check(config: &Config, document: &Document) -> Result<()> {
    let Some(web) = &config.web else { return Ok(()) };
    let (given, missing) = match (&web.certificate_file, &web.key_file) {
        (Some(_), None) => ("certificate_file", "key_file"),
        (None, Some(_)) => ("key_file", "certificate_file"),
        _ => return Ok(()),
    };
    Err(document.error_at(&["web", given], format!("TLS needs `{missing}` as well; add it")))
}

impl WebSettings {
    pub(super) fn relative_to(&mut self, folder: &Path) {
        for path in self.certificate_file.iter_mut().chain(&mut self.key_file) {
            *path = folder.join(&path);
        }
    }

    pub fn load(&self) -> Result<WebConfiguration> {
        let files = self.certificate_file.as_ref().zip(self.key_file.as_ref());
        let tls = files.map(|(certificate, key)| {
            anyhow::Ok(TlsFiles {
                certificate: PemFile::read("web.certificate_file", certificate)?,
                key: PemFile::read("web.key_file", key)?,
            })
        });
        Ok(WebConfiguration { listen: self.listen, tls: tls.transpose()? })
    }

    /// For a start, a reload and `weir check`.
    pub fn warnings(&self) -> Vec<String> {
        let is_local = self.listen.ip().to_canonical().is_loopback();
        Vec::from_iter((!is_local && self.certificate_file.is_none()).then(|| {
            format!(
                "the API listens on {}, beyond loopback, without TLS, so its tokens cross the \
                 network as plain text; set `certificate_file` and `key_file` under [web]",
                self.listen
            )
        }))
    }
}

impl PemFile {
    fn read(key: &'static str, path: &Path) -> Result<Self> {
        let text = text::read(path, MAX_PEM_BYTES).context(key)?;
        Ok(Self { place: format!("{key}: {}", path_name(path)), text })
    }
}
