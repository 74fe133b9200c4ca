//! Follows the links of bonds' members. Frames for a member that is down are dropped as they come,
//! and a bond with `member_rate` is reloaded at the rate that its other members carry.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use weir_files::config::Config;
use weir_files::text::printable;
use weir_pipeline::LinkSettings;

use super::Engine;
use super::layout::port_indexes;
use super::running::Running;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The members' ports that have no link, by their place in the configuration.
type PortsDown = BTreeSet<usize>;

fn bonds(config: &Config) -> impl Iterator<Item = &LinkSettings> {
    config.links.values().filter(|link| link.is_bond())
}

/// A member is down if either of its ports is.
fn degraded(link: &LinkSettings, config: &Config, down: &PortsDown) -> LinkSettings {
    let [from, to] = [link.ports_in(), link.ports_out()].map(|names| port_indexes(config, names));
    let members =
        from.iter().zip(&to).filter(|(from, to)| down.contains(from) || down.contains(to));
    let mut link = link.clone();
    link.set_members_down(members.count());
    link
}

impl Engine {
    pub(crate) fn follow_members(self: &Arc<Self>) -> Result<()> {
        if bonds(&self.running().config).next().is_none() {
            return Ok(());
        }
        let engine = Arc::clone(self);
        let follow_for_ever = move || {
            let (mut told, mut failed) = (PortsDown::new(), None);
            loop {
                let (down, is_rate_due) = engine.look_at_members(&mut told);
                if is_rate_due && failed.as_ref() != Some(&down) {
                    let result = engine.change_rates().inspect_err(|error| {
                        let cause = printable(&format!("{error:#}")).into_owned();
                        tracing::error!(
                            "a bond keeps its rate, although its members have changed: {cause}"
                        );
                    });
                    failed = result.err().map(|_| down);
                }
                thread::sleep(POLL_INTERVAL);
            }
        };
        thread::Builder::new().name("weir-members".into()).spawn(follow_for_ever)?;
        Ok(())
    }

    /// `config`, with each bond at the rate that its members carry now.
    pub(super) fn at_members_rates(&self, mut config: Arc<Config>) -> Arc<Config> {
        if bonds(&config).next().is_some() {
            let down = self.ports_down(&self.running());
            let links = config.links.iter();
            let links = links.map(|(name, link)| (name.clone(), degraded(link, &config, &down)));
            let links = links.collect();
            Arc::make_mut(&mut config).links = links;
        }
        config
    }

    fn ports_down(&self, Running { config, .. }: &Running) -> PortsDown {
        let sides = bonds(config).flat_map(|link| [link.ports_in(), link.ports_out()]);
        let mut members = PortsDown::from_iter(sides.flat_map(|names| port_indexes(config, names)));
        self.with_hardware(|hardware| members.retain(|&port| !hardware.ports[port].link().up));
        members
    }

    /// Tells the cores of any change since `told`. True if some bond's rate must change.
    fn look_at_members(&self, told: &mut PortsDown) -> (PortsDown, bool) {
        let running = self.running();
        let (down, config) = (self.ports_down(&running), &running.config);
        if down != *told {
            for core in running.cores.iter() {
                *told = core.call(down.clone(), |down, core| core.set_ports_down(down));
            }
        }
        let is_due = bonds(config).any(|link| degraded(link, config, &down).rate() != link.rate());
        (down, is_due)
    }

    fn change_rates(&self) -> Result<()> {
        let (_store, roster, before) = self.store();
        self.apply(Arc::clone(&before), (*roster).clone())?;
        for ((name, link), old) in self.running().config.links.iter().zip(before.links.values()) {
            if let Some(rate) = link.rate().filter(|&rate| Some(rate) != old.rate()) {
                let name = printable(name);
                tracing::info!(link = %name, "link {name} now sends {rate}, to suit its members");
            }
        }
        Ok(())
    }
}
