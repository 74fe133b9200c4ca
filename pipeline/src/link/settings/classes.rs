//! One `[[links.NAME.classes]]` table of the configuration.

use serde::Deserialize;

use super::phb::{self, Phb};
use crate::{
    aqm::{Codel, Wred},
    classify::Rule,
    conditioning::{Action, ClassSpec, Classes, PreColour, Then},
    meter::MeterSettings,
    reserved::ServiceClass,
    scheduler::Scheduler,
    units::{Bytes, Depth, Rate, Weight, by_name_or_table},
};

const MAX_CLASSES: usize = 60_000;
const _: () = assert!(MAX_CLASSES < ServiceClass::FIRST as usize);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClassSettings {
    pub(crate) name: String,
    #[serde(default, rename = "match")]
    pub(crate) rule: Rule,
    pub(crate) phb: Option<Phb>,

    #[serde(alias = "color")]
    pub(super) colour: Option<PreColour>,
    pub(super) meter: Option<MeterSettings>,
    pub(super) green: Option<Action>,
    pub(super) yellow: Option<Action>,
    pub(super) red: Option<Action>,

    pub(crate) flow_weight: Option<Weight>,
    pub(crate) flow_guarantee: Option<Rate>,
    #[serde(default)]
    pub(crate) latency_critical: bool,

    /// The class whose queue it uses.
    pub(crate) queue: Option<String>,
    /// Any of the keys from here on gives it a queue of its own.
    pub(crate) priority: Option<u8>,
    pub(crate) weight: Option<Weight>,
    pub(crate) guarantee: Option<Rate>,
    pub(crate) shape: Option<Rate>,
    pub(crate) shape_burst: Option<Bytes>,
    pub(crate) buffer: Option<Depth>,
    #[serde(default, deserialize_with = "some_scheduler")]
    pub(crate) scheduler: Option<Scheduler>,
    pub(crate) wred: Option<Wred>,
    pub(crate) codel: Option<Codel>,
}

fn some_scheduler<'de, D: serde::Deserializer<'de>>(
    input: D,
) -> Result<Option<Scheduler>, D::Error> {
    by_name_or_table(input).map(Some)
}

impl ClassSettings {
    /// A key that gives the class a queue of its own.
    pub(crate) fn queue_key(&self) -> Option<&'static str> {
        let keys = [
            ("phb", self.phb.is_some() && self.queue.is_none()),
            ("priority", self.priority.is_some()),
            ("weight", self.weight.is_some()),
            ("guarantee", self.guarantee.is_some()),
            ("shape", self.shape.is_some()),
            ("shape_burst", self.shape_burst.is_some()),
            ("buffer", self.buffer.is_some()),
            ("scheduler", self.scheduler.is_some()),
            ("wred", self.wred.is_some()),
            ("codel", self.codel.is_some()),
        ];
        keys.into_iter().find_map(|(key, is_set)| is_set.then_some(key))
    }

    /// Whether something bounds the rate at which it is sent.
    pub(crate) fn is_limited(&self) -> bool {
        let polices =
            self.conditioning().actions.iter().any(|action| action.then != Then::Transmit);
        self.shape.is_some() || (self.meter.is_some() && polices)
    }

    /// An error about this class.
    pub(crate) fn error(&self, cause: impl AsRef<str>) -> String {
        self.conditioning().error(cause)
    }

    pub(crate) fn conditioning(&self) -> ClassSpec<'_> {
        ClassSpec {
            name: &self.name,
            rule: &self.rule,
            colour: self.colour,
            meter: self.meter.as_ref(),
            actions: [self.green, self.yellow, self.red].map(Option::unwrap_or_default),
        }
    }
}

/// A link's classes as written, with what `phb` and the scheduler stand for filled in.
pub(super) fn resolve(
    written: &[ClassSettings],
    is_priority: bool,
    rate: Option<Rate>,
) -> Result<Vec<ClassSettings>, String> {
    if written.len() > MAX_CLASSES {
        return Err(format!("there are more than {MAX_CLASSES} classes, the limit"));
    }
    if written.is_empty() && is_priority {
        return Ok(phb::by_precedence());
    }
    let mut classes = written.to_vec();
    for class in &mut classes {
        class.phb.inspect(|phb| phb.fill_in(class, rate));
    }
    Ok(classes)
}

/// Builds the conditioners for what [`resolve`] gave.
pub(crate) fn conditioners(classes: &[ClassSettings]) -> Result<Classes, String> {
    Classes::new(&Vec::from_iter(classes.iter().map(ClassSettings::conditioning)))
}
