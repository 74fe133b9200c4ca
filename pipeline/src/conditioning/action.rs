//! What a class does with a packet of one colour: Kartvelishvili and Kartvelishvili, "QoS and
//! Packet Queueing Strategies", section 4.1.

use std::fmt;

use serde::{Deserialize, Deserializer, de};

use crate::packet::Dscp;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Action {
    pub(crate) mark: Option<Dscp>,
    pub(crate) then: Then,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Then {
    #[default]
    Transmit,
    Drop,
    /// To the next class that matches.
    Continue,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    dscp: Dscp,
    #[serde(default, rename = "continue")]
    continues: bool,
}

struct Forms;

impl<'de> de::Visitor<'de> for Forms {
    type Value = Action;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(r#""transmit", "drop", "continue" or a table like { dscp = "af11" }"#)
    }

    fn visit_str<E: de::Error>(self, word: &str) -> Result<Action, E> {
        let then = match word {
            "transmit" => Then::Transmit,
            "drop" => Then::Drop,
            "continue" => Then::Continue,
            _ => return Err(E::invalid_value(de::Unexpected::Str(word), &self)),
        };
        Ok(Action { mark: None, then })
    }

    fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Action, A::Error> {
        let table = Table::deserialize(de::value::MapAccessDeserializer::new(table))?;
        let then = if table.continues { Then::Continue } else { Then::Transmit };
        Ok(Action { mark: Some(table.dscp), then })
    }
}

impl<'de> Deserialize<'de> for Action {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Forms)
    }
}
