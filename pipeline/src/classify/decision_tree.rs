//! Finds the first rule that a packet matches, by a decision tree that cuts one header field at
//! each node. The result is always that of trying every rule in order. Rules that lie across a cut
//! go in a third subtree instead of being copied to both sides, so memory is linear.
//!
//! Source: HyperSplit, in Qi and others, "Packet Classification Algorithms: From Theory to
//! Practice".

use super::rule::{FIELDS, Fields, Rule, Span};

/// Few enough to try one after another.
const LEAF_RULES: usize = 4;

/// Bounds the recursion, whatever the rules.
const MAX_DEPTH: usize = 48;

struct Node {
    /// The earliest rule beneath: once one before it has matched, the node can be skipped.
    earliest: u16,
    kind: Kind,
}

enum Kind {
    Leaf(Vec<u16>),
    Cut { field: usize, at: u128, parts: Box<[Node; 3]> },
}

const BELOW: usize = 0;
const ABOVE: usize = 1;
const ACROSS: usize = 2;

pub(crate) struct DecisionTree {
    rules: Vec<Rule>,
    root: Node,
}

impl DecisionTree {
    /// Takes fewer than 65,535 rules. Those that go by route are left out of every search.
    pub(crate) fn new(rules: Vec<Rule>) -> Self {
        let by_headers = |&rule: &u16| !rules[usize::from(rule)].is_by_route;
        let root = grow(&rules, (0..rules.len() as u16).filter(by_headers).collect(), 0);
        Self { rules, root }
    }

    /// The first rule that matches, or the number of rules if none does.
    #[inline]
    pub(crate) fn first_match(&self, fields: &Fields) -> u16 {
        self.root.search(self.rules.len() as u16, fields, &mut |rule| {
            self.rules[usize::from(rule)].matches(fields)
        })
    }

    /// Whether the headers meet one rule's conditions.
    #[inline]
    pub(crate) fn accepts(&self, rule: u16, fields: impl FnOnce() -> Fields) -> bool {
        let rule = &self.rules[usize::from(rule)];
        !rule.has_conditions() || rule.matches(&fields())
    }

    /// The first match among the rules that follow `last`.
    pub(crate) fn next_match(&self, last: u16, fields: &Fields) -> u16 {
        self.root.search(self.rules.len() as u16, fields, &mut |rule| {
            rule > last && self.rules[usize::from(rule)].matches(fields)
        })
    }
}

impl Node {
    fn search(&self, mut best: u16, fields: &Fields, matches: &mut impl FnMut(u16) -> bool) -> u16 {
        let mut node = self;
        while node.earliest < best {
            match &node.kind {
                Kind::Leaf(rules) => {
                    let mut earlier = rules.iter().copied().take_while(|&rule| rule < best);
                    return earlier.find(|&rule| matches(rule)).unwrap_or(best);
                }
                Kind::Cut { field, at, parts } => {
                    if parts[ACROSS].earliest < best {
                        best = parts[ACROSS].search(best, fields, matches);
                    }
                    node = &parts[if fields.0[*field] < *at { BELOW } else { ABOVE }];
                }
            }
        }
        best
    }
}

fn side(span: Span, at: u128) -> usize {
    match span {
        Span { high, .. } if high < at => BELOW,
        Span { low, .. } if low >= at => ABOVE,
        _ => ACROSS,
    }
}

fn grow(rules: &[Rule], members: Vec<u16>, depth: usize) -> Node {
    let earliest = members.first().copied().unwrap_or(u16::MAX);
    let hull = |rule: u16, field| rules[usize::from(rule)].hull(field);
    let cut = (0..FIELDS)
        .filter(|_| members.len() > LEAF_RULES && depth < MAX_DEPTH)
        .filter_map(|field| {
            let (spared, at) = best_cut(members.iter().map(|&rule| hull(rule, field)))?;
            Some((spared, field, at))
        })
        .max();
    let Some((_, field, at)) = cut else { return Node { earliest, kind: Kind::Leaf(members) } };
    let parts = [BELOW, ABOVE, ACROSS].map(|part| {
        let chosen = members.iter().copied().filter(|&rule| side(hull(rule, field), at) == part);
        grow(rules, chosen.collect(), depth + 1)
    });
    Node { earliest, kind: Kind::Cut { field, at, parts: Box::new(parts) } }
}

/// Finds the cut that rules out the most rules whichever side a packet falls on. Returns that
/// number, and the cut.
fn best_cut(spans: impl Iterator<Item = Span>) -> Option<(usize, u128)> {
    let (mut lows, mut highs): (Vec<_>, Vec<_>) = spans.map(|span| (span.low, span.high)).unzip();
    lows.sort_unstable();
    highs.sort_unstable();
    let spared = |(index, &at)| highs.partition_point(|&high| high < at).min(lows.len() - index);
    let cuts = lows.iter().enumerate().map(|cut| (spared(cut), *cut.1));
    cuts.max().filter(|&(spared, _)| spared > 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        base::random::Random,
        packet::{Datagram, Headers},
    };

    fn random_rule(random: &mut Random) -> Rule {
        let (a, b, port) = (random.below(100), random.below(100), random.below(60_000));
        let text = match random.below(4) {
            0 => format!("dst = '10.{a}.{b}.0/24'"),
            1 => format!("src = '10.{a}.0.0/16'\ndst = '10.{b}.0.0/16'"),
            2 => format!("protocol = 'udp'\ndst_port = '{port}-{}'", port + a / 10),
            _ => format!("src = '10.{a}.{b}.0/24'\nsrc_port = [{port}, {}]", port + b),
        };
        toml::from_str(&text).unwrap()
    }

    #[test]
    fn ten_thousand_rules_give_the_first_match_after_few_comparisons() {
        let mut random = Random::new(1);
        let rules: Vec<_> = (0..10_000).map(|_| random_rule(&mut random)).collect();
        let tree = DecisionTree::new(rules.clone());
        let (mut most_comparisons, mut matched) = (0, 0);
        for _ in 0..2_000 {
            let [from, to] = [(); 2].map(|()| {
                let address = [10, random.below(110) as u8, random.below(110) as u8, 1];
                (address, random.next() as u16).into()
            });
            let fields = Fields::of(&Headers::parse(&Datagram::udp(from, to).frame(60), 60));
            let expected = rules.iter().position(|rule| rule.matches(&fields));
            assert_eq!(usize::from(tree.first_match(&fields)), expected.unwrap_or(rules.len()));
            matched += usize::from(expected.is_some());

            let mut comparisons = 0;
            tree.root.search(u16::MAX, &fields, &mut |rule| {
                comparisons += 1;
                rules[usize::from(rule)].matches(&fields)
            });
            most_comparisons = most_comparisons.max(comparisons);
        }
        assert!((500..1_900).contains(&matched), "{matched} packets matched");
        assert!(most_comparisons <= 200, "{most_comparisons} comparisons");
    }
}
