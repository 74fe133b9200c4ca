//! Reads one table into two structs: a [`Policy`], and the driver's own settings.
//!
//! Serde's `flatten` would do that, but it loses the line of a bad value, and the list of known
//! keys from which a misspelt one is corrected.

use std::fmt;

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IntoDeserializer, MapAccess, Visitor,
};

use super::Policy;

impl Policy {
    /// Reads a table that has the policy's keys among those of the struct `T`, which derives
    /// `Deserialize`. A key of neither is an error that lists the keys of both.
    pub fn split_table<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
        table: D,
    ) -> Result<(Self, T), D::Error> {
        let mut policy = Self::default();
        let rest = T::deserialize(Split { inner: table, policy: &mut policy, other_keys: &[] })?;
        Ok((policy, rest))
    }
}

/// Wraps the deserializer, then the visitor, then the map, and keeps the policy's keys from `T`.
struct Split<'a, I> {
    inner: I,
    policy: &'a mut Policy,
    other_keys: &'static [&'static str],
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Split<'_, D> {
    type Error = D::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        other_keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let visitor = Split { inner: visitor, policy: self.policy, other_keys };
        self.inner.deserialize_struct(name, other_keys, visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, D::Error> {
        Err(de::Error::custom("only a struct can share a table with a policy"))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Split<'_, V> {
    type Value = V::Value;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.inner.expecting(out)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<V::Value, A::Error> {
        let Self { inner, policy, other_keys } = self;
        inner.visit_map(Split { inner: table, policy, other_keys })
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Split<'_, A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, A::Error> {
        while let Some(key) = self.inner.next_key_seed(KnownKey(self.other_keys))? {
            if !self.policy.read(key, &mut self.inner)? {
                return seed.deserialize(key.into_deserializer()).map(Some);
            }
        }
        Ok(None)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.inner.next_value_seed(seed)
    }
}

/// Reads a key that is one of these or the policy's. An error from here points at the key's line.
struct KnownKey(&'static [&'static str]);

impl<'de> DeserializeSeed<'de> for KnownKey {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<&'static str, D::Error> {
        let (key, known) = (String::deserialize(input)?, [self.0, Policy::KEYS].concat());
        known.iter().copied().find(|&known| known == key).ok_or_else(|| {
            // These are serde's words, whose own function needs a static list.
            let known = known.join("`, `");
            de::Error::custom(format!("unknown field `{key}`, expected one of `{known}`"))
        })
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;
    use crate::{packet::Wire, subscriber::model::Share};

    #[derive(Debug, PartialEq, Deserialize)]
    struct Own {
        file: String,
        network: Option<String>,
    }

    #[derive(Debug, Deserialize)]
    struct File {
        #[serde(deserialize_with = "Policy::split_table")]
        subscribers: (Policy, Own),
    }

    fn read(keys: &str) -> Result<(Policy, Own), (String, String)> {
        let text = format!("[subscribers]\n{keys}");
        let file = toml::from_str::<File>(&text);
        file.map(|file| file.subscribers)
            .map_err(|error| (text[error.span().unwrap()].into(), error.message().into()))
    }

    #[test]
    fn each_key_goes_to_its_own_struct() {
        let own = || Own { file: "a".into(), network: None };
        assert_eq!(read("file = 'a'"), Ok((Policy::default(), own())));
        let (share, overhead) = (Share::Plan, Some(Wire::plain(8)));
        assert_eq!(
            read("share = 'plan'\nfile = 'a'\nack_filter = true\noverhead = 8"),
            Ok((Policy { share, overhead, ack_filter: true, ..Policy::default() }, own()))
        );
    }

    #[test]
    fn an_error_points_at_its_cause() {
        for (keys, at, message) in [
            ("file = 'a'\nshar = 1", "shar", "`shar`, expected one of `file`, `network`, `overh"),
            ("without_tins = []", "without_tins", "unknown field"),
            ("file = 'a'\nshare = 'fair'", "'fair'", "unknown variant `fair`"),
            ("share = 'plan'\nfile = 5", "5", "expected a string"),
            ("share = 'plan'", "[subscribers]", "missing field `file`"),
        ] {
            let error = read(keys).unwrap_err();
            assert!(error.0.starts_with(at) && error.1.contains(message), "{error:?}");
        }
    }
}
