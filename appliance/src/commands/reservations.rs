//! `weir reservations`: lists, adds and removes reservations.

use std::net::SocketAddr;

use anyhow::Result;
use weir_files::output::{row, table};
use weir_pipeline::{Bytes, Rate};
use weir_protocol::control::{
    Changed, LinkReservation, Request, ReservationList, protocol_name, protocol_number,
};
use weir_reservations::{self as reservations, Filter, Origin, ReservationId, Sender, Service};

use crate::commands::remote::Remote;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Args {
    #[command(subcommand)]
    change: Option<Change>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Change {
    /// Reserve for a flow, until it is removed or weir stops
    Add(AddArgs),
    /// End a reservation. One of RSVP's comes back with its next refresh
    Remove(RemoveArgs),
}

#[derive(clap::Args)]
struct AddArgs {
    /// The link that carries the flow
    #[arg(long, value_name = "NAME")]
    link: String,
    /// The destination, with or without a port
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = endpoint)]
    to: Sender,
    /// A sender, with or without a port; may be repeated [default: any]
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = endpoint)]
    from: Vec<Sender>,
    /// The IP protocol: udp, tcp and so on, or a number
    #[arg(long, default_value = "udp", value_parser = protocol_number)]
    protocol: u8,
    /// The token bucket's rate of IP bytes, like 2mbit
    #[arg(long)]
    rate: Rate,
    /// The token bucket's depth, like 5kB
    #[arg(long, value_name = "SIZE")]
    depth: Bytes,
    /// guaranteed, predictive-1, predictive-2 and so on
    #[arg(long, default_value = "guaranteed")]
    service: Service,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
struct RemoveArgs {
    /// As `weir reservations` lists it
    id: u64,
    /// The link that has it
    #[arg(long, value_name = "NAME")]
    link: String,
    #[command(flatten)]
    remote: Remote,
}

fn endpoint(text: &str) -> Result<Sender, &'static str> {
    let with_port = text.trim().parse().map(|it: SocketAddr| (it.ip(), Some(it.port())));
    let parsed = with_port.or_else(|_| text.trim().parse().map(|address| (address, None)));
    let (address, port) =
        parsed.map_err(|_| "write it like 192.0.2.1, 192.0.2.1:5004 or [2001:db8::1]:5004")?;
    Ok(Sender { address, port })
}

pub(super) fn run(args: &Args) -> Result<()> {
    match &args.change {
        None => args.remote.show(&Request::Reservations, describe),
        Some(Change::Add(add)) => {
            let (destination, port, senders) = (add.to.address, add.to.port, add.from.clone());
            let reservation = reservations::Request {
                filter: Filter { destination, protocol: add.protocol, port, senders },
                service: add.service,
                rate_bps: add.rate.0,
                depth_bytes: add.depth.0,
                min_packet_bytes: None,
            };
            let request = Request::AddReservation { link: add.link.clone(), reservation };
            add.remote.show(&request, |Changed { id }| format!("added reservation {}", id.0))
        }
        Some(Change::Remove(RemoveArgs { id, link, remote })) => {
            let request = Request::RemoveReservation { link: link.clone(), id: ReservationId(*id) };
            remote.show(&request, |Changed { id }| format!("removed reservation {}", id.0))
        }
    }
}

fn describe(list: ReservationList) -> String {
    if list.reservations.is_empty() {
        return "there are no reservations".into();
    }
    let end = |Sender { address, port }| {
        port.map_or(address.to_string(), |port| SocketAddr::new(address, port).to_string())
    };
    let mut rows = vec![row![
        "link", "id", "by", "protocol", "from", "to", "service", "rate", "depth", "expires"
    ]];
    rows.extend(list.reservations.iter().map(|LinkReservation { link, listing }| {
        let (request, filter) = (&listing.request, &listing.request.filter);
        let senders = Vec::from_iter(filter.senders.iter().copied().map(end));
        row![
            link,
            listing.id.0,
            if listing.origin == Origin::Rsvp { "rsvp" } else { "operator" },
            protocol_name(filter.protocol),
            if senders.is_empty() { "any".into() } else { senders.join(", ") },
            end(Sender { address: filter.destination, port: filter.port }),
            request.service,
            request.rate(),
            request.depth(),
            listing.expires_in_seconds.map_or("never".into(), |left| format!("{left:.0} s")),
        ]
    }));
    table(&rows, 7)
}
