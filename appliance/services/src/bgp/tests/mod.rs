//! Messages written out byte by byte from the RFCs, and the tests that send them.

mod sessions;
mod updates;

fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    [&[flags, code, value.len() as u8], value].concat()
}

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

/// ORIGIN, AS_PATH and NEXT_HOP.
fn mandatory(as_path: &[u32]) -> Vec<u8> {
    let segment = [vec![2, as_path.len() as u8], words(as_path)].concat();
    [attribute(0x40, 1, &[0]), attribute(0x40, 2, &segment), attribute(0x40, 3, &[192, 0, 2, 1])]
        .concat()
}

fn community(high: u8, low: u8) -> Vec<u8> {
    attribute(0xc0, 8, &[0, high, 0, low])
}

fn reach(afi: u8, safi: u8, prefixes: &[u8]) -> Vec<u8> {
    attribute(0x80, 14, &[&[0, afi, safi, 16][..], &[1; 16], &[0], prefixes].concat())
}

fn unreach(afi: u8, safi: u8, prefixes: &[u8]) -> Vec<u8> {
    attribute(0x80, 15, &[&[0, afi, safi], prefixes].concat())
}

/// An UPDATE's body.
fn update(withdrawn: &[u8], attributes: &[Vec<u8>], announced: &[u8]) -> Vec<u8> {
    let counted = |field: &[u8]| [&(field.len() as u16).to_be_bytes(), field].concat();
    [counted(withdrawn), counted(&attributes.concat()), announced.to_vec()].concat()
}
