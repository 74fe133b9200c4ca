//! `weir subscribers`: lists the subscribers, and changes them while weir runs.

use anyhow::Result;
use weir_files::output::{row, table};
use weir_protocol::control::{Edit, Request, SubscriberEdit, SubscriberList};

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
    /// Add or change a subscriber; what is not given stays
    Set(Box<SetArgs>),
    /// Take back what `set` did, so that the file's row or a RADIUS login applies again
    Remove {
        /// The subscriber's circuit ID
        id: String,
    },
    /// List every subscriber, by ID
    List,
}

#[derive(clap::Args)]
struct SetArgs {
    /// The subscriber's circuit ID
    id: String,
    /// An address or prefix; may be repeated. These replace the addresses that it had
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    address: Vec<String>,
    /// Leave it no address but those of its RADIUS logins
    #[arg(long, conflicts_with = "address")]
    no_addresses: bool,
    /// Take the addresses even from another subscriber
    #[arg(long, requires = "address")]
    take_addresses: bool,
    /// The site that it is under, or "" for the link itself
    #[arg(long, value_name = "SITE")]
    parent: Option<String>,
    /// The name that people know it by
    #[arg(long, value_name = "TEXT")]
    name: Option<String>,
    #[command(flatten)]
    rates: RateArgs,
}

pub(super) fn run(Args { action, remote }: &Args) -> Result<()> {
    match action {
        Action::Set(set) => {
            let has_addresses = set.no_addresses || !set.address.is_empty();
            let to = SubscriberEdit {
                name: set.name.clone(),
                parent: set.parent.clone(),
                addresses: has_addresses.then(|| set.address.clone()),
                download: set.rates.download(),
                upload: set.rates.upload(),
                for_seconds: set.rates.for_seconds,
                take_addresses: set.take_addresses,
            };
            let done = format!("set subscriber {}", set.id);
            apply(remote, Edit::SetSubscriber { id: set.id.clone(), to }, &done)
        }
        Action::Remove { id } => {
            let done = format!("removed what was set for subscriber {id}");
            apply(remote, Edit::RemoveSubscriber { id: id.clone() }, &done)
        }
        Action::List => remote.print(list(remote)?, describe),
    }
}

fn list(remote: &Remote) -> Result<SubscriberList> {
    let mut all: SubscriberList = remote.ask(&Request::Subscribers(page_after(None)))?;
    while all.next.is_some() {
        let page: SubscriberList = remote.ask(&Request::Subscribers(page_after(all.next)))?;
        all.subscribers.extend(page.subscribers);
        all.next = page.next;
    }
    Ok(SubscriberList { total: all.subscribers.len(), ..all })
}

fn describe(list: SubscriberList) -> String {
    if list.subscribers.is_empty() {
        return "there are no subscribers".into();
    }
    let mut rows = vec![row!["id", "name", "site", "source", "download", "upload", "addresses"]];
    rows.extend(list.subscribers.into_iter().map(|it| {
        vec![
            it.id,
            it.name,
            or_dash(it.parent),
            it.source.label().into(),
            limits(it.download),
            limits(it.upload),
            it.addresses.join(", "),
        ]
    }));
    table(&rows, 7)
}
