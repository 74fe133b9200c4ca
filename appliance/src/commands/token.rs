//! `weir token`: makes, lists and revokes the tokens of the HTTP API.

use anyhow::Result;
use weir_files::output::{row, table};
use weir_files::text::printable;
use weir_protocol::control::{NewToken, Request, Role, TokenList};

use super::remote::Remote;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a token and print it. It cannot be shown again
    Add {
        /// Whose it is; the log names it with each change
        name: String,
        /// What it may do
        #[arg(long)]
        role: Role,
    },
    /// Revoke a token, at once
    Remove {
        /// As `weir token list` shows it
        name: String,
    },
    /// List the tokens' names and roles
    List,
}

pub(super) fn run(Args { action, remote }: &Args) -> Result<()> {
    match action {
        Action::Add { name, role } => remote
            .show(&Request::AddToken { name: name.clone(), role: *role }, |new: NewToken| {
                new.token
            }),
        Action::Remove { name } => remote
            .show(&Request::RemoveToken { name: name.clone() }, |_: TokenList| {
                format!("removed token {}", printable(name))
            }),
        Action::List => remote.show(&Request::Tokens, describe),
    }
}

fn describe(list: TokenList) -> String {
    if list.tokens.is_empty() {
        return "there are no tokens".into();
    }
    let mut rows = vec![row!["name", "role"]];
    rows.extend(list.tokens.iter().map(|holder| {
        row![holder.name, if holder.role == Role::Admin { "admin" } else { "view" }]
    }));
    table(&rows, 2)
}
