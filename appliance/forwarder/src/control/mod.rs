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
use weir_protocol::control::{Refusal, Reloaded, Reply, Request, TokenList};
use weir_protocol::services::{Call, CallReply};
use weir_store::UnixTime;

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
        let by = client.user();
        let outcome = request.and_then(|request| {
            answer(&request, &by, &engine, &config).map_err(|it| it.to_string())
        });
        client.write_all((serde_json::to_string(&Reply::from(outcome))? + "\n").as_bytes())
    })
}

pub(crate) fn answer_call(engine: &Engine, call: Call) -> CallReply {
    let reply = match call {
        Call::Authenticate { token } => {
            Ok(CallReply::Holder(engine.store().0.token_holder(&token)))
        }
        Call::Account(events) => {
            engine.change(|it| it.account(&events)).map(|()| CallReply::Recorded)
        }
        Call::Control { by, request } => serde_json::from_str(&request)
            .map_err(|error| error.to_string().into())
            .and_then(|request| answer_on_subscribers(&request, &by, engine))
            .map(|result| CallReply::Result(result.to_string())),
    };
    reply.unwrap_or_else(CallReply::Refused)
}

/// `by` says who asks.
fn answer(request: &Request, by: &str, engine: &Engine, config: &Path) -> Result<Value, Refusal> {
    let tokens = || json!(TokenList { tokens: engine.store().0.token_holders() });
    Ok(match request {
        Request::Status => json!(status::status(engine)),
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
            json!(Reloaded {
                subscribers: engine.running().roster.subscriber_count() as usize,
                warnings
            })
        }
        Request::Tokens => tokens(),
        Request::AddToken { name, role } => {
            json!(engine.change(|it| it.add_token(name, *role, by))?)
        }
        Request::RemoveToken { name } => {
            engine.change(|it| it.remove_token(name, by)).map(|()| tokens())?
        }
        _ => answer_on_subscribers(request, by, engine)?,
    })
}

/// The requests that the services process may make too.
fn answer_on_subscribers(request: &Request, by: &str, engine: &Engine) -> Result<Value, Refusal> {
    Ok(match request {
        &Request::Subscriber { ref id, exact, at_once } => {
            json!(subscriber::subscriber(engine, id, exact, at_once)?)
        }
        Request::Subscribers(page) => {
            let (roster, _) = engine.running().in_force();
            json!(roster.list_subscribers(page)?)
        }
        Request::Site { name } => {
            let (store, roster, _) = engine.store();
            json!(store.site(name, &roster, UnixTime::now())?)
        }
        Request::Sites(page) => {
            let (store, roster, _) = engine.store();
            let list = store.list_sites(page, &roster, UnixTime::now())?;
            drop(store);
            json!(list)
        }
        Request::Edit { edits } => json!(engine.change(|it| it.edit(edits, by))?),
        _ => return Err(String::from("only the control socket takes this request").into()),
    })
}
