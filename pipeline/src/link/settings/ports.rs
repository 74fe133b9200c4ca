//! A link's `from` and `to`: one port each, or for a bond two lists that pair up by position.

use std::fmt;

use serde::{Deserialize, Deserializer, de};

const MAX_MEMBERS: usize = 32;

/// One or more names.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Ports(Vec<String>);

impl Ports {
    pub(super) fn names(&self) -> &[String] {
        &self.0
    }
}

/// Whether `from` and `to` make wires that a bond's two ends could use.
pub(super) fn check(Ports(from): &Ports, Ports(to): &Ports) -> Result<(), String> {
    if from.len() != to.len() {
        return Err(format!(
            "`to` must name as many ports as `from`, which has {}: a frame leaves by the partner \
             of the port that it came in on",
            from.len()
        ));
    }
    let all = Vec::from_iter(from.iter().chain(to));
    match (1..all.len()).find(|&index| all[..index].contains(&all[index])) {
        Some(index) if from.len() > 1 => Err(format!(
            "`{}` names port {} again; each member of a bond needs two ports of its own",
            if index < from.len() { "from" } else { "to" },
            all[index]
        )),
        _ => Ok(()),
    }
}

impl<'de> Deserialize<'de> for Ports {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Forms;

        impl<'de> de::Visitor<'de> for Forms {
            type Value = Ports;

            fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
                out.write_str("a port's name, or for a bond a list of names")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<Ports, E> {
                Ok(Ports(vec![name.into()]))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Ports, A::Error> {
                let names = Vec::deserialize(de::value::SeqAccessDeserializer::new(list))?;
                if !(1..=MAX_MEMBERS).contains(&names.len()) {
                    let cause = format!("the list must name 1 to {MAX_MEMBERS} ports");
                    return Err(de::Error::custom(cause));
                }
                Ok(Ports(names))
            }
        }
        input.deserialize_any(Forms)
    }
}
