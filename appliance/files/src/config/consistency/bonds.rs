//! Checks that the links agree on which ports make up each bond, and on how they pair up.

use std::collections::HashMap;

use weir_pipeline::LinkSettings;

use crate::config::Config;

/// What the bonds say of their ports.
pub(super) struct Members<'a> {
    /// Each member's partner, and the first bond that pairs them.
    partners: HashMap<&'a str, (&'a str, &'a str)>,
    /// The first bond that reads each port.
    readers: HashMap<&'a str, (&'a str, &'a LinkSettings)>,
}

impl<'a> Members<'a> {
    pub(super) fn new(config: &'a Config) -> Self {
        let (mut partners, mut readers) = (HashMap::new(), HashMap::new());
        for (name, link) in config.links.iter().filter(|(_, link)| link.is_bond()) {
            for (from, to) in link.wires() {
                partners.entry(from).or_insert((to, &**name));
                partners.entry(to).or_insert((from, &**name));
                readers.entry(from).or_insert((&**name, link));
            }
        }
        Self { partners, readers }
    }

    /// The error is a key of the link's table, and what is wrong.
    pub(super) fn check(&self, link: &LinkSettings) -> Result<(), (&'static str, String)> {
        for (from, to) in link.wires() {
            // Other traffic may be sent to a member, or taken from one that no bond reads.
            let joins_members = [from, to].iter().all(|port| self.partners.contains_key(port));
            for (port, other) in [(from, to), (to, from)].into_iter().filter(|_| joins_members) {
                let (partner, bond) = self.partners[port];
                if partner != other {
                    let cause = format!(
                        "it pairs {port} with {other}, but link {bond} pairs it with {partner}; \
                         LACP needs a member to be the same two ports in both directions"
                    );
                    return Err(("to", cause));
                }
            }
            if let Some((name, bond)) = self.readers.get(from)
                && !bond.wires().eq(link.wires())
            {
                let cause = format!(
                    "{from} is a member of link {name}, and any frame may come by any member; \
                     give both links the same `from` and `to`"
                );
                return Err(("from", cause));
            }
        }
        Ok(())
    }
}
