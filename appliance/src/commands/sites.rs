//! `weir sites`: lists the sites, and changes their ceilings while weir runs.

use anyhow::Result;
use weir_files::output::{row, table};
use weir_protocol::control::{Edit, Request, SiteEdit, SiteList};

use super::cells::or_dash;
use super::edits::{RateArgs, apply, limits};
use super::remote::{Remote, page_after};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a site or change its ceilings; what is not given stays
    Set {
        /// The site's name
        name: String,
        /// The site above it, or "" for the link itself. A site of the network file cannot move
        #[arg(long, value_name = "SITE")]
        parent: Option<String>,
        #[command(flatten)]
        rates: RateArgs,
    },
    /// Take back what `set` did, so that the network file applies again
    Remove {
        /// The site's name
        name: String,
    },
    /// List every site, by name
    List,
}

pub(super) fn run(Args { action, remote }: &Args) -> Result<()> {
    match action {
        Action::Set { name, parent, rates } => {
            let to = SiteEdit {
                parent: parent.clone(),
                download: rates.download(),
                upload: rates.upload(),
                for_seconds: rates.for_seconds,
            };
            apply(remote, Edit::SetSite { name: name.clone(), to }, &format!("set site {name}"))
        }
        Action::Remove { name } => {
            let done = format!("removed what was set for site {name}");
            apply(remote, Edit::RemoveSite { name: name.clone() }, &done)
        }
        Action::List => remote.print(list(remote)?, describe),
    }
}

fn list(remote: &Remote) -> Result<SiteList> {
    let mut all: SiteList = remote.ask(&Request::Sites(page_after(None)))?;
    while all.next.is_some() {
        let page: SiteList = remote.ask(&Request::Sites(page_after(all.next)))?;
        all.sites.extend(page.sites);
        all.next = page.next;
    }
    Ok(SiteList { total: all.sites.len(), ..all })
}

fn describe(list: SiteList) -> String {
    if list.sites.is_empty() {
        return "there are no sites".into();
    }
    let mut rows = vec![row!["site", "parent", "source", "download", "upload", "changes in"]];
    rows.extend(list.sites.into_iter().map(|it| {
        let soonest = it.origins.values().filter_map(|origin| origin.seconds_left).reduce(f64::min);
        row![
            it.name,
            or_dash(it.parent),
            it.source.label(),
            limits(it.download),
            limits(it.upload),
            or_dash(soonest.map(|left| format!("{left:.0} s"))),
        ]
    }));
    table(&rows, 5)
}
