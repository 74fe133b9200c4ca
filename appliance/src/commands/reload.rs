//! `weir reload`: has a running weir read its files again.

use anyhow::Result;
use weir_files::text::printable;
use weir_protocol::control::{Reloaded, Request};

use crate::commands::remote::Remote;

pub(super) fn run(remote: &Remote) -> Result<()> {
    remote.show(&Request::Reload, |Reloaded { subscribers, warnings }| {
        warnings.iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
        format!("reloaded: {subscribers} subscribers")
    })
}
