//! The control socket, and the answers that it and the services process are given. See
//! docs/control.md.

mod clients;
mod flows;
mod scrape;
mod signalling;
mod socket;
mod status;
mod subscriber;
mod top;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};
use socket2::Socket;
use weir_protocol::control::{Reloaded, Reply, Request};
use weir_protocol::services::{Call, CallReply};

use crate::engine::Engine;
use clients::Client;
pub(crate) use scrape::answer_query;
pub(crate) use socket::listen;

/// `config` is the file that a reload reads.
pub(crate) fn serve(listener: Socket, engine: Arc<Engine>, config: PathBuf) -> io::Result<()> {
    clients::serve(listener, move |mut client: Client| {
        let received = client.read_request();
        let request = received.map_err(|error| error.to_string()).and_then(|bytes| {
            Request::parse(bytes.split(|&byte| byte == b'\n').next().unwrap_or_default())
        });
        let reply = Reply::from(request.and_then(|request| answer(&request, &engine, &config)));
        client.write_all((serde_json::to_string(&reply)? + "\n").as_bytes())
    })
}

pub(crate) fn answer_call(_: &Engine, _: Call) -> CallReply {
    CallReply::Refused(String::from("there is no store").into())
}

fn answer(request: &Request, engine: &Engine, config: &Path) -> Result<Value, String> {
    Ok(match request {
        Request::Status => json!(status::status(engine)),
        Request::Subscribers(_)
        | Request::Site { .. }
        | Request::Sites(_)
        | Request::Edit { .. }
        | Request::Tokens
        | Request::AddToken { .. }
        | Request::RemoveToken { .. } => return Err("there is no store".into()),
        Request::Subscriber { id, .. } => json!(subscriber::subscriber(engine, id)?),
        Request::Top => json!(*top::top(engine)),
        Request::Flows(filter) => json!(flows::flows(engine, filter)?),
        Request::Reservations => json!(signalling::reservations(engine)),
        Request::AddReservation { link, reservation } => {
            json!(signalling::add(engine, link, reservation)?)
        }
        Request::RemoveReservation { link, id } => json!(signalling::remove(engine, link, *id)?),
        &Request::Reload { force } => {
            let warnings = engine
                .reload(config, force)
                .map_err(|error| format!("nothing was changed: {error}"))?;
            json!(Reloaded { subscribers: engine.running().inventory.circuits.len(), warnings })
        }
    })
}
