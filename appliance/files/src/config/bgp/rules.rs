//! `[[bgp.rules]]`: from a route's attributes to a class (QoS Policy Propagation over BGP;
//! Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 5.3).

use regex::Regex;
use serde::{Deserialize, Serialize};

/// Which of a packet's addresses is looked up among the routes.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum By {
    Source,
    #[default]
    Destination,
}

/// A route matches if it meets every condition that is given, so a rule with none matches all.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    community: Option<Community>,
    large_community: Option<LargeCommunity>,
    as_path: Option<AsPathPattern>,
    pub class: String,
    #[serde(default)]
    pub by: By,
}

impl Rule {
    pub fn matches(
        &self,
        as_path: &str,
        communities: &[u32],
        large_communities: &[[u32; 3]],
    ) -> bool {
        self.community.is_none_or(|wanted| communities.contains(&wanted.0))
            && self.large_community.is_none_or(|wanted| large_communities.contains(&wanted.0))
            && self.as_path.as_ref().is_none_or(|pattern| pattern.regex.is_match(as_path))
    }
}

/// RFC 1997, written `60:1`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(try_from = "String", into = "String")]
struct Community(u32);

impl TryFrom<String> for Community {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match numbers(&text) {
            Some([high @ 0..=0xffff, low @ 0..=0xffff]) => Ok(Self(high << 16 | low)),
            _ => Err(format!(
                "{text:?} is not a community: write two numbers up to 65535, as in \"60:1\", \
                 or use `large_community`"
            )),
        }
    }
}

impl From<Community> for String {
    fn from(Community(value): Community) -> Self {
        format!("{}:{}", value >> 16, value & 0xffff)
    }
}

/// RFC 8092, written `64500:1:2`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(try_from = "String", into = "String")]
struct LargeCommunity([u32; 3]);

impl TryFrom<String> for LargeCommunity {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        numbers(&text).map(Self).ok_or_else(|| {
            format!("{text:?} is not a large community: write three numbers, as in \"64500:1:2\"")
        })
    }
}

impl From<LargeCommunity> for String {
    fn from(LargeCommunity(parts): LargeCommunity) -> Self {
        parts.map(|part| part.to_string()).join(":")
    }
}

/// Reads `60:1`, and BIRD's `(60, 1)`.
fn numbers<const N: usize>(text: &str) -> Option<[u32; N]> {
    let parts = text.trim().trim_matches(['(', ')']).split([':', ',']);
    parts.map(|part| part.trim().parse().ok()).collect::<Option<Vec<u32>>>()?.try_into().ok()
}

/// A regular expression in which, as on routers, `_` is the edge of an AS number: `_64500$` is
/// the origin, `^64500_` the first hop, and `_64500_` anywhere.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
struct AsPathPattern {
    text: String,
    regex: Regex,
}

impl TryFrom<String> for AsPathPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // Nobody who writes 6450 means 64500 as well.
        let is_number = text.parse::<u32>().is_ok();
        let written = if is_number { format!("_{text}_") } else { text.clone() };
        let mut pattern = String::new();
        let mut in_brackets = false;
        for character in written.chars() {
            match character {
                '_' if in_brackets => pattern.push_str(" ,{}()"),
                '_' => pattern.push_str("(?:^|$|[ ,{}()])"),
                other => pattern.push(other),
            }
            in_brackets = character == '[' || (in_brackets && character != ']');
        }
        Regex::new(&pattern).map(|regex| Self { text: text.clone(), regex }).map_err(|error| {
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("{text:?} is not an AS path pattern such as \"_64500$\": {cause}")
        })
    }
}

impl From<AsPathPattern> for String {
    fn from(pattern: AsPathPattern) -> Self {
        pattern.text
    }
}

impl PartialEq for AsPathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.regex.as_str() == other.regex.as_str()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(conditions: &str) -> Result<Rule, toml::de::Error> {
        toml::from_str(&format!("class = 'gold'\n{conditions}"))
    }

    #[test]
    fn as_path_patterns_read_as_on_routers() {
        for (pattern, as_path, expected) in [
            ("_64500$", "1 64500", true),
            ("_64500$", "1 164500", false),
            ("_64500$", "64500 1", false),
            ("^1_", "1", true),
            ("^1_", "12 1", false),
            ("_7_", "1 {6,7}", true),
            ("^1_[0-9_]*_4$", "1 2 3 4", true),
            (r"^\d+$", "1 2", false),
            ("6450", "64500", false),
            ("6450", "1 6450 2", true),
            ("^$", "", true),
        ] {
            let rule = rule(&format!("as_path = '{pattern}'")).unwrap();
            assert_eq!(rule.matches(as_path, &[], &[]), expected, "{pattern} on {as_path}");
        }
    }

    #[test]
    fn every_condition_must_hold() {
        let rule = rule("community = '(60, 1)'\nlarge_community = '4200000000:1:2'").unwrap();
        let communities = [7, 60 * 65536 + 1];
        assert!(!rule.matches("", &communities, &[]));
        assert!(rule.matches("", &communities, &[[4_200_000_000, 1, 2]]));
    }

    #[test]
    fn mistakes_are_named() {
        for (text, expected) in [
            ("community = '65536:1'", "up to 65535"),
            ("large_community = '1:2'", "three numbers"),
            ("as_path = '(1'", "unclosed group"),
        ] {
            assert!(rule(text).unwrap_err().to_string().contains(expected), "{text}");
        }
    }
}
