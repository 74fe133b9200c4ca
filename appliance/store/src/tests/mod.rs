//! Tests of the whole store, over a small ISP.

mod disk;
mod edits;
mod random;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use weir_files::config::radius::Attribute;
use weir_files::config::{Config, Direction, Document, new_link};
use weir_files::libreqos::{self, Inventory, Options, Sources};
use weir_pipeline::{Driver, Link};
use weir_protocol::control::{Edit, Edited, ListedSubscriber, MAX_PAGE, Page, RateEdit, Refusal};
use weir_protocol::services::radius::{AccountingEvent, Session, Status};

use crate::{Roster, Store, Transaction, UnixTime};

const CONFIG: &str = "ports = { wan.device = 'net_null0', lan.device = 'net_null1' }
    links.down = { from = 'wan', to = 'lan', rate = '1gbit' }
    links.up = { from = 'lan', to = 'wan', rate = '1gbit' }
    subscribers = { download_link = 'down', upload_link = 'up' }\n";
const HEADER: &str = "Circuit ID,Circuit Name,Parent Node,IPv4,VLAN,Download Min Mbps,Upload Min Mbps,\
    Download Max Mbps,Upload Max Mbps\n";
const ROWS: &str = "anna,Anna,Hill,192.0.2.1,,5,1,50,10\nbo,Bo,,192.0.2.2,,0,0,20,5\n";
const RADIUS: &str = "[radius]\nlisten = '127.0.0.1:1813'\n\
    clients = [{ address = '127.0.0.1', secret_file = 'secret' }]";
const NETWORK: &str = r#"{"Hill": {"downloadBandwidthMbps": 100, "uploadBandwidthMbps": 30}}"#;

fn files(rows: &str, network: &str) -> Arc<Inventory> {
    let (devices, network) = (HEADER.to_owned() + rows, Some((String::new(), network.into())));
    let sources = Sources { devices, network, ..Sources::default() };
    Arc::new(libreqos::parse(&sources, Options { by_vlan: true, ..Options::default() }).unwrap())
}

fn set(id: &str, to: Value) -> Value {
    json!({ "set_subscriber": { "id": id, "to": to } })
}

fn remove(id: &str) -> Value {
    json!({ "remove_subscriber": { "id": id } })
}

fn set_site(name: &str, to: Value) -> Value {
    json!({ "set_site": { "name": name, "to": to } })
}

fn remove_site(name: &str) -> Value {
    json!({ "remove_site": { "name": name } })
}

/// The same in both directions, with whatever is in `more`.
fn plan(mbps: u64, mut more: Value) -> Value {
    for direction in ["download", "upload"] {
        more[direction] = json!({ "max_bps": mbps * 1_000_000 });
    }
    more
}

fn session(user: &str, address: &str, mbps: Option<u64>) -> Session {
    let rates = RateEdit { max_bps: mbps.map(|mbps| mbps * 1_000_000), min_bps: None };
    Session {
        id: format!("{user} at {address}").into(),
        subscriber: user.into(),
        addresses: vec![(Attribute::FramedIpAddress, libreqos::prefix(address).unwrap())],
        rates: mbps.map(|_| (Attribute::MikrotikRateLimit, [rates; 2])),
        ..Session::default()
    }
}

/// A store and a download link, driven as the forwarder drives them.
struct Isp {
    folder: TempDir,
    config: Config,
    store: Store,
    roster: Roster,
    link: Link,
    now: UnixTime,
}

impl Isp {
    fn new() -> Self {
        Self::with("")
    }

    fn with(tables: &str) -> Self {
        let document = Document::new("weir.toml", format!("{CONFIG}{tables}"));
        let config = Config::from_document(&document, Path::new("/")).unwrap();
        let (folder, now) = (tempfile::tempdir().unwrap(), UnixTime(1_700_000_000_000));
        let (store, roster) =
            (Store::open(&folder.path().join("store"), now), Roster::new(files(ROWS, NETWORK)));
        let link =
            new_link(&config.links["down"], roster.for_link(&config, "down"), Driver::default());
        Self { folder, store, roster, link: link.unwrap(), config, now }
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("store")
    }

    fn change<T>(
        &mut self,
        work: impl FnOnce(&mut Transaction) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut transaction = self.store.begin(&self.roster, &self.config, self.now);
        let (result, update) = (work(&mut transaction)?, transaction.update());
        transaction.commit()?;
        match update.map(|update| (update.changes(Direction::Download), update.roster)) {
            Some((Some(changes), roster)) => {
                (self.link, self.roster) = (self.link.changed(&changes).unwrap(), roster)
            }
            Some((None, roster)) => self.rebuild(roster),
            None => {}
        }
        Ok(result)
    }

    fn rebuild(&mut self, roster: Roster) {
        let subscribers = roster.for_link(&self.config, "down").unwrap();
        let link =
            self.link.reconfigured_with_policy(self.link.settings(), Some(subscribers.parts()));
        (self.link, self.roster) = (link.unwrap(), roster);
    }

    fn edit(&mut self, edits: &[Value]) -> Result<Edited, Refusal> {
        let edits: Vec<Edit> = serde_json::from_value(json!(edits)).unwrap();
        self.change(|transaction| transaction.edit(&edits, "the desk"))
    }

    fn account(&mut self, status: Status) {
        let event = AccountingEvent { nas: "bng".into(), delay_seconds: 0, status };
        self.change(|transaction| transaction.account(&[event])).unwrap();
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now.plus(Duration::from_secs(seconds));
        let expire = |transaction: &mut Transaction| {
            transaction.expire();
            Ok(())
        };
        self.change(expire).unwrap();
    }

    fn reload(&mut self, files: Arc<Inventory>) -> Vec<String> {
        let (roster, warnings) = self.store.over(files, &self.roster, &self.config);
        self.rebuild(roster);
        warnings
    }

    /// `meanwhile` has the file to itself.
    fn restart(&mut self, meanwhile: impl FnOnce(&Path)) {
        self.store.close();
        meanwhile(&self.path());
        self.store = Store::open(&self.path(), self.now);
        self.reload(Arc::clone(self.roster.file()));
    }

    fn subscribers(&self) -> Vec<ListedSubscriber> {
        listed(&self.roster)
    }

    /// Its download plan in Mbit/s, and its site.
    fn plan_of(&self, id: &str) -> Option<(u64, Option<String>)> {
        let found = self.subscribers().into_iter().find(|it| it.id == id)?;
        Some((found.download.max_bps? / 1_000_000, found.parent))
    }

    fn mbps(&self, id: &str) -> Option<u64> {
        self.plan_of(id).map(|(mbps, _)| mbps)
    }

    /// As the link has it.
    fn owner(&self, address: &str) -> Option<&str> {
        Some(&self.roster.circuit(self.link.subscriber_at(address.parse().unwrap())?).id)
    }
}

fn listed(roster: &Roster) -> Vec<ListedSubscriber> {
    roster.list_subscribers(&Page { after: None, limit: Some(MAX_PAGE) }).unwrap().subscribers
}
