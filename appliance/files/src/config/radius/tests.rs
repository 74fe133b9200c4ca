use std::fs;

use super::*;

const WIRE: &str = "[ports.a]\ndevice = 'net_null0'\n[ports.b]\ndevice = 'net_null1'\n\
    [links.download]\nfrom = 'a'\nto = 'b'\nrate = '1gbit'\n";
const SUBSCRIBERS: &str = "[subscribers]\nfile = 'none.csv'\ndownload_link = 'download'\n";
const CLIENTS: &str = "clients = [{ address = '127.0.0.1', secret_file = 'secret' }]\n";

/// The configuration is saved in `folder`.
fn read(folder: &Path, text: &str) -> Result<RadiusSettings> {
    fs::write(folder.join("weir.toml"), text)?;
    Ok(Config::load(&folder.join("weir.toml"))?.radius.unwrap())
}

fn table(keys: &str) -> String {
    format!("[radius]\n{keys}\n{WIRE}{SUBSCRIBERS}")
}

#[test]
fn a_secret_is_the_same_however_it_was_saved_and_is_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    let settings = read(folder.path(), &table(CLIENTS)).unwrap();
    let load = |bytes: &[u8]| {
        fs::write(folder.path().join("secret"), bytes).unwrap();
        settings.load().map(|it| it.clients[&"127.0.0.1/32".parse().unwrap()].clone())
    };
    let utf16 = Vec::from_iter("\u{feff}open #é\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in ["open #é".as_bytes(), "\u{feff}\nopen #é \r\n\r\n".as_bytes(), &utf16] {
        let secret = load(bytes).unwrap();
        assert_eq!(secret.as_bytes(), "open #é".as_bytes());
        assert!(!format!("{secret:?}").contains("open"));
    }
    for (text, cause) in [(" \n", "is empty"), ("open\nsesame", "several lines")] {
        let refusal = format!("{:#}", load(text.as_bytes()).unwrap_err());
        assert!(refusal.contains(cause) && refusal.contains("127.0.0.1"), "{refusal}");
        assert!(!refusal.contains("sesame"));
    }
}

#[test]
fn mistakes_are_named_with_their_line() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = |text: &str| format!("{:#}", read(folder.path(), text).unwrap_err());
    for (keys, cause) in [
        ("expiry = '15m'", "unknown unit"),
        ("expiry = '0s'", "at least a second"),
        ("subscriber_id = ['Username']", "did you mean `User-Name`"),
        ("subscriber_id = ['Framed-Route']", "one or more of `User-Name`"),
        ("logins_per_subscriber = 0", "from 1 to 256"),
        ("subscriber_id = []", "one or more of"),
        ("default_plan = 'gld'\nplans.gold.upload = '1mbit'", "did you mean `gold`"),
        ("plans.gold = {}", "a `download`, an `upload` or both"),
        ("plans.gold.download = '0bit'", "at least 1 kbit/s"),
        ("plans.gold = { upload = '1mbit', upload_min = '2mbit' }", "`upload_min` needs"),
    ] {
        let refusal = refusal(&table(&format!("{CLIENTS}{keys}")));
        assert!(refusal.contains("line 3") && refusal.contains(cause), "{refusal}");
    }
    let client = |address| format!("{{ address = '{address}', secret_file = 's' }}");
    let twice = format!("clients = [{}, {}]", client("192.0.2.1"), client("::ffff:192.0.2.1"));
    assert!(refusal(&table(&twice)).contains("192.0.2.1/32 is listed twice"));
    assert!(refusal(&table(&format!("clients = [{}]", client("bng")))).contains("not an address"));
    assert!(refusal(&table("clients = []")).contains("from 1 to"));
    assert!(refusal(&format!("[radius]\n{CLIENTS}{WIRE}")).contains("needs a [subscribers]"));
}

#[test]
fn a_client_that_cannot_reach_the_socket_is_warned_of() {
    for (listen, client, warnings) in [
        ("127.0.0.1:1813", "127.0.0.0/8", 0),
        ("127.0.0.1:1813", "192.0.2.1", 1),
        ("0.0.0.0:1813", "2001:db8::1", 1),
        ("[::]:1813", "192.0.2.1", 0),
    ] {
        let text = format!(
            "listen = '{listen}'\nclients = [{{ address = '{client}', secret_file = 's' }}]"
        );
        let settings: RadiusSettings = toml::from_str(&text).unwrap();
        assert_eq!(settings.warnings().len(), warnings, "{client} to {listen}");
    }
}
