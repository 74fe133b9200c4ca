//! What clients send to the control socket.

use weir_protocol::control::Request;

/// A request that was understood means the same when the client writes it out again.
pub fn control(input: &[u8]) {
    if let Ok(request) = Request::parse(input) {
        let mut line = serde_json::to_value(&request).unwrap();
        line["version"] = 1.into();
        assert_eq!(Request::parse(line.to_string().as_bytes()), Ok(request));
    }
}
