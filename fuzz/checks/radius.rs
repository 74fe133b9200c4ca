//! What a RADIUS client sends.

use std::sync::LazyLock;

use md5::{Digest, Md5};
use weir_files::config::radius::{RadiusSettings, Reading};
use weir_services::radius::{Fault, Request, decode};

const SECRET: &[u8] = b"secret";

static READINGS: LazyLock<[Reading; 2]> = LazyLock::new(|| {
    let other = "subscriber_id = ['Agent-Circuit-Id', 'Class', 'User-Name']\nstrip_realm = true\n\
        lowercase = true\nignore = ['Mikrotik-Rate-Limit']\nplans.gold.upload = '1mbit'";
    ["", other].map(|keys| {
        toml::from_str::<RadiusSettings>(&format!("clients = []\n{keys}")).unwrap().reading()
    })
});

/// The input is taken as a stranger's datagram, and then as the attributes of a client's request.
pub fn radius(input: &[u8]) {
    assert!(Request::check(input, SECRET).is_err(), "it was taken without the secret");

    let length = (20 + input.len() as u16 % 8192).to_be_bytes();
    let mut datagram = [&[4, 1], &length[..], &[0; 16], input].concat();
    let authenticator = Md5::digest([&datagram, SECRET].concat());
    datagram[4..20].copy_from_slice(&authenticator);
    let Ok(request) = Request::check(&datagram, SECRET) else { return };
    assert_eq!(Request::check(&datagram, b"other").err(), Some(Fault::WrongAuthenticator));

    let response = request.response(SECRET);
    assert!(response.len() <= datagram.len());
    assert_eq!(response[2..4], (response.len() as u16).to_be_bytes());
    for reading in &*READINGS {
        let Ok(decoded) = decode(&request, [192, 0, 2, 1].into(), reading) else { continue };
        // The forwarder would ignore it, although the client is told that it was recorded.
        assert!(decoded.event.iter().all(|event| event.is_sound()), "{:?}", decoded.event);
        assert!(decoded.unusable.iter().all(|line| !line.contains(char::is_control)));
    }
}
