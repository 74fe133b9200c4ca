//! Messages written out byte by byte from the RFCs, and the tests that send them.

mod exchanges;

/// After the Ethernet addresses, a VLAN tag and the type.
const IP_OFFSET: usize = 18;
const UPSTREAM: u8 = 1;
const DOWNSTREAM: u8 = 2;

const WF: u8 = 0x11;
const FF: u8 = 0x0a;
const SE: u8 = 0x12;

fn object(class: u8, c_type: u8, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16 + 4).to_be_bytes()[..], &[class, c_type], body].concat()
}

fn floats(numbers: &[f32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

fn token_bucket([rate, depth, peak]: [f32; 3]) -> Vec<u8> {
    [&[127, 0, 0, 5][..], &floats(&[rate, depth, peak]), &[0, 0, 0, 200, 0, 0, 5, 220]].concat()
}

fn intserv(class: u8, service: u8, parameters: &[u8]) -> Vec<u8> {
    let words = parameters.len() as u8 / 4;
    object(class, 2, &[&[0, 0, 0, words + 1, service, 0, 0, words], parameters].concat())
}

fn controlled_load(rate: f32) -> Vec<u8> {
    intserv(9, 5, &token_bucket([rate, 2000.0, f32::INFINITY]))
}

fn guaranteed(rate: f32, reserved: f32) -> Vec<u8> {
    let rspec = [vec![130, 0, 0, 2], floats(&[reserved, 0.0])].concat();
    intserv(9, 2, &[token_bucket([rate, 2000.0, rate]), rspec].concat())
}

fn style(options: u8) -> Vec<u8> {
    object(8, 1, &[0, 0, 0, options])
}

fn refresh_30s() -> Vec<u8> {
    object(5, 1, &30_000u32.to_be_bytes())
}

fn internet_checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
    (!(((sum - 1) % 0xffff + 1) as u16)).to_be_bytes()
}

/// Builds one session's messages. Hosts are 192.0.2.N or 2001:db8::N, and the receiver is 99.
#[derive(Clone, Copy)]
struct Session {
    ipv6: bool,
    port: u8,
}

impl Session {
    fn address(self, host: u8) -> Vec<u8> {
        let ipv6 = [&[0x20, 1, 0x0d, 0xb8][..], &[0; 11], &[host]].concat();
        if self.ipv6 { ipv6 } else { vec![192, 0, 2, host] }
    }

    fn addressed(self, class: u8, host: u8, word: [u8; 4]) -> Vec<u8> {
        object(class, 1 + u8::from(self.ipv6), &[&self.address(host)[..], &word].concat())
    }

    fn filter(self, host: u8) -> Vec<u8> {
        self.addressed(10, host, [0, 0, 0, 7])
    }

    fn frame(self, kind: u8, (from, to): (u8, u8), objects: &[Vec<u8>]) -> Vec<u8> {
        let session = self.addressed(1, 99, [17, 0, 0, self.port]);
        let objects = [session, self.addressed(3, from, [0, 0, 0, 5]), objects.concat()].concat();
        let length = 8 + objects.len() as u16;
        let mut rsvp = [&[0x10, kind, 0, 0, 255, 0][..], &length.to_be_bytes(), &objects].concat();
        let sum = internet_checksum(&rsvp);
        rsvp[2..4].copy_from_slice(&sum);

        let addresses = [self.address(from), self.address(to)].concat();
        let router_alert = matches!(kind, 1 | 5);
        let ip = if self.ipv6 {
            let options: &[u8] = if router_alert { &[46, 0, 5, 2, 0, 1, 1, 0] } else { &[] };
            let length = (length + options.len() as u16).to_be_bytes();
            let next = if router_alert { 0 } else { 46 };
            [&[0x86, 0xdd, 0x6c, 0, 0, 0][..], &length, &[next, 255], &addresses, options].concat()
        } else {
            let options: &[u8] = if router_alert { &[148, 4, 0, 0] } else { &[] };
            let [high, low] = (20 + length + options.len() as u16).to_be_bytes();
            let fixed = [0x45 + u8::from(router_alert), 0xc0, high, low, 0, 0, 0, 0, 255, 46, 0, 0];
            let mut header = [&fixed[..], &addresses, options].concat();
            let sum = internet_checksum(&header);
            header[10..12].copy_from_slice(&sum);
            [vec![8, 0], header].concat()
        };
        [vec![2, 0, 0, 0, 0, to, 2, 0, 0, 0, 0, from, 0x81, 0, 0, 42], ip, rsvp].concat()
    }

    /// The sender sends at most 400,000 bytes a second.
    fn path(self, sender: u8) -> Vec<u8> {
        let tspec = intserv(12, 1, &token_bucket([400e3, 3000.0, f32::INFINITY]));
        let template = self.addressed(11, sender, [0, 0, 0, 7]);
        self.frame(1, (UPSTREAM, 99), &[refresh_30s(), template, tspec])
    }

    fn path_tear(self, hop: u8, sender: u8) -> Vec<u8> {
        self.frame(5, (hop, 99), &[self.addressed(11, sender, [0, 0, 0, 7])])
    }

    fn resv_from(self, hop: u8, options: u8, flows: &[Vec<u8>]) -> Vec<u8> {
        self.frame(2, (hop, UPSTREAM), &[refresh_30s(), style(options), flows.concat()])
    }

    fn resv(self, options: u8, flows: &[Vec<u8>]) -> Vec<u8> {
        self.resv_from(DOWNSTREAM, options, flows)
    }

    fn resv_tear(self, hop: u8, options: u8, filters: &[Vec<u8>]) -> Vec<u8> {
        self.frame(6, (hop, UPSTREAM), &[style(options), filters.concat()])
    }

    /// `error` is the flags, the code and the two bytes of the value.
    fn resv_err(self, error: [u8; 4], options: u8, flows: &[Vec<u8>]) -> Vec<u8> {
        let error = self.addressed(6, UPSTREAM, error);
        self.frame(4, (UPSTREAM, DOWNSTREAM), &[error, style(options), flows.concat()])
    }
}
