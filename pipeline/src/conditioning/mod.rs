//! Traffic conditioning. A class has a rule that picks its packets, a meter that colours them, and
//! an action for each colour: transmit, mark, drop, or continue to a later class. A chain of
//! classes joined by `continue` is a *cascade*.
//!
//! Source: the traffic conditioner of RFC 2475, "An Architecture for Differentiated Services".

mod action;

use std::collections::HashMap;

use serde::Deserialize;

use crate::{
    base::random::Random,
    classify::{DecisionTree, Fields, Rule},
    counters::{Colour, DropReason, Event, Volume},
    meter::{Batch, Meter, MeterSettings},
    packet::{BURST, Frames, Headers, Packet, Selection, ip},
    port::Accounting,
    units::Nanos,
};
pub(crate) use action::{Action, Then};

/// The name of the class for packets that no rule matches.
const UNMATCHED: &str = "(unmatched)";

/// The colour that a class gives a packet before any meter sees it.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PreColour {
    Green,
    Yellow,
    Red,
    /// The drop precedence of an AF code point. Any other is green.
    Dscp,
}

/// The keys of a class that bear on conditioning. Its other keys describe its queue.
pub(crate) struct ClassSpec<'a> {
    pub(crate) name: &'a str,
    pub(crate) rule: &'a Rule,
    pub(crate) colour: Option<PreColour>,
    pub(crate) meter: Option<&'a MeterSettings>,
    pub(crate) actions: [Action; Colour::ALL.len()],
}

impl ClassSpec<'_> {
    /// Whether it may hand packets on to a later class.
    pub(crate) fn continues(&self) -> bool {
        self.actions.iter().any(|action| action.then == Then::Continue)
    }

    /// An error about this class.
    pub(crate) fn error(&self, cause: impl AsRef<str>) -> String {
        format!("class {:?}: {}", self.name, cause.as_ref())
    }
}

/// A class's packets and IP bytes, by colour.
pub type ClassVolumes = [Volume; Colour::ALL.len()];

#[derive(Default)]
pub(crate) struct Class {
    pub(crate) name: String,
    pub(crate) is_by_route: bool,
    /// Absent if packets keep the colour that they come with.
    pre_colour: Option<PreColour>,
    /// Whether packets may reach the meter other than green.
    is_mixed: bool,
    /// Whether an earlier class may hand it packets, which then have a colour.
    follows_cascade: bool,
    meter: Option<Meter>,
    actions: [Action; Colour::ALL.len()],
}

/// A link's classes, and after them the one for unmatched packets.
pub(crate) struct Classes {
    pub(crate) all: Vec<Class>,
    /// Absent if every packet falls in the first class and stays there.
    pub(crate) rules: Option<DecisionTree>,
    /// Whether any of them sets a DSCP.
    pub(crate) may_mark: bool,
}

impl Classes {
    pub(crate) fn new(settings: &[ClassSpec]) -> Result<Self, String> {
        let mut numbers = HashMap::from([(UNMATCHED, settings.len())]);
        let (mut all, mut cascades) = (Vec::with_capacity(settings.len() + 1), false);
        for class in settings {
            let name = class.name;
            if numbers.insert(name, all.len()).is_some() {
                return Err(format!("two classes are named {name:?}; give each its own name"));
            }
            all.push(Class::new(class, cascades).map_err(|cause| class.error(cause))?);
            cascades |= class.continues();
        }
        all.push(Class {
            name: UNMATCHED.into(),
            is_mixed: cascades,
            follows_cascade: cascades,
            ..Class::default()
        });

        for (donor, class) in settings.iter().enumerate() {
            let Some(name) = class.meter.and_then(|meter| meter.spare_to()) else {
                continue;
            };
            let recipient = numbers.get(name).copied().filter(|&recipient| {
                let meter = settings.get(recipient).and_then(|recipient| recipient.meter);
                meter.is_some_and(|meter| meter.spare_to().is_none())
            });
            let pair =
                recipient.and_then(|recipient| all.get_disjoint_mut([donor, recipient]).ok());
            pair.and_then(|[donor, recipient]| donor.meter.as_mut()?.give_spare_to(recipient.meter.as_mut()?))
                .ok_or_else(|| {
                    class.error(format!(
                        "`spare_to` needs a class {name:?} whose meter is a `token-bucket` without `spare_to`"
                    ))
                })?;
        }
        let rules = (cascades
            || settings.first().is_some_and(|first| !first.rule.matches_everything()))
        .then(|| DecisionTree::new(settings.iter().map(|class| class.rule.clone()).collect()));
        let may_mark = all.iter().any(Class::marks);
        Ok(Self { all, rules, may_mark })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.unmatched() == 0
    }

    pub(crate) fn unmatched(&self) -> u16 {
        self.all.len() as u16 - 1
    }

    /// The class for a packet that was queued before a reload. `namesake` is the class that now has
    /// its old class's name.
    pub(crate) fn reclassify(&self, namesake: u16, headers: &Headers) -> u16 {
        let class = &self.all[usize::from(namesake)];
        // The headers no longer show why a packet is in such a class, so it stays there.
        if class.is_by_route || class.follows_cascade || class.marks() {
            return namesake;
        }
        self.rules.as_ref().map_or(0, |rules| rules.first_match(&Fields::of(headers)))
    }

    /// For each of `old`'s classes, the class of that name here.
    pub(crate) fn renumber(&self, old: &Self) -> Vec<u16> {
        let numbers: HashMap<_, u16> = self.all.iter().map(|class| &class.name).zip(0..).collect();
        let number = |class: &Class| numbers.get(&class.name).copied().unwrap_or(self.unmatched());
        old.all.iter().map(number).collect()
    }
}

/// A burst's packets of one class.
pub(crate) struct ClassBatch<'a> {
    pub(crate) packets: &'a mut [Packet; BURST],
    pub(crate) chosen: Selection,
    pub(crate) ip_bytes: u64,
    pub(crate) volumes: &'a mut ClassVolumes,
}

/// The packets of a [`ClassBatch`] that their class did not transmit.
#[derive(Default)]
pub(crate) struct Verdicts {
    pub(crate) dropped: Selection,
    pub(crate) continued: Selection,
}

impl Class {
    fn marks(&self) -> bool {
        self.actions.iter().any(|action| action.mark.is_some())
    }

    fn new(settings: &ClassSpec, follows_cascade: bool) -> Result<Self, String> {
        let is_aware = settings.meter.map(|meter| meter.is_colour_aware());
        let pre_colour = match (settings.colour, is_aware) {
            (Some(_), Some(false)) => {
                return Err(
                    "its meter ignores `colour`; set `colour_aware = true` in the meter".into()
                );
            }
            (None, Some(true)) => Some(PreColour::Dscp),
            (None, Some(false)) => follows_cascade.then_some(PreColour::Green),
            (colour, _) => colour,
        };
        Ok(Self {
            name: settings.name.into(),
            is_by_route: settings.rule.is_by_route,
            pre_colour,
            follows_cascade,
            is_mixed: pre_colour.map_or(follows_cascade, |colour| colour != PreColour::Green),
            meter: settings.meter.map(Meter::new).transpose()?,
            actions: settings.actions,
        })
    }

    /// Meters, marks and polices this class's packets of one burst.
    #[inline]
    pub(crate) fn condition(
        &self,
        ClassBatch { packets, chosen, ip_bytes, volumes }: ClassBatch,
        now: Nanos,
        frames: &mut impl Frames,
        (accounting, random): (&mut Accounting, &mut Random),
    ) -> Verdicts {
        if let Some(colour) = self.pre_colour {
            colour.apply(packets, chosen, frames);
        }
        let batch = Batch { packets, chosen, bytes: ip_bytes, all_green: !self.is_mixed, now };
        let all_green =
            self.meter.as_ref().map_or(!self.is_mixed, |meter| meter.colour(batch, random));
        let mut verdicts = Verdicts::default();
        if all_green && self.actions[Colour::Green as usize] == Action::default() {
            let packets = chosen.len() as u64;
            volumes[Colour::Green as usize].add(Volume { packets, bytes: ip_bytes });
            return verdicts;
        }
        count_by_colour(packets, chosen, volumes);
        if self.actions == [Action::default(); _] {
            return verdicts;
        }
        for index in chosen {
            let packet = &packets[index];
            let Action { mark, then } = self.actions[packet.colour as usize];
            if mark.is_some_and(|dscp| {
                ip::set_dscp(frames.head_mut(packet.handle), packet.ip_offset, dscp)
            }) {
                accounting.counters.count(Event::DscpMarked);
            }
            match then {
                Then::Transmit => {}
                Then::Drop => {
                    accounting.drop(packet.handle, DropReason::MeterExceeded, frames);
                    verdicts.dropped.insert(index);
                }
                Then::Continue => verdicts.continued.insert(index),
            }
        }
        verdicts
    }
}

/// Each sum has packets in its high half and bytes in its low, and stays in a register. Adding to
/// `volumes` for each packet would wait for the store before.
#[inline]
fn count_by_colour(packets: &[Packet; BURST], chosen: Selection, volumes: &mut ClassVolumes) {
    let (mut all, mut yellow, mut red) = (0, 0, 0);
    for packet in chosen.into_iter().map(|index| &packets[index]) {
        let one = 1 << 32 | u64::from(packet.ip_length);
        all += one;
        yellow += one * u64::from(packet.colour == Colour::Yellow);
        red += one * u64::from(packet.colour == Colour::Red);
    }
    for (volume, sum) in volumes.iter_mut().zip([all - yellow - red, yellow, red]) {
        volume.add(Volume { packets: sum >> 32, bytes: sum & u64::from(u32::MAX) });
    }
}

impl PreColour {
    #[inline(never)]
    fn apply(self, packets: &mut [Packet; BURST], chosen: Selection, frames: &impl Frames) {
        for index in chosen {
            let packet = &mut packets[index];
            packet.colour = match self {
                Self::Green => Colour::Green,
                Self::Yellow => Colour::Yellow,
                Self::Red => Colour::Red,
                Self::Dscp => ip::dscp(frames.head(packet.handle), packet.ip_offset)
                    .map_or(Colour::Green, |dscp| dscp.drop_precedence()),
            };
        }
    }
}
