//! Works out which queue each class uses, and checks each class's keys against its discipline.

use std::{cmp::Reverse, collections::HashMap, sync::Arc};

use super::{
    buffer::{self, MAX_BUFFER},
    classes::ClassSettings,
    phb::Phb,
};
use crate::{
    aqm::{Aqm, Wred},
    packet::FULL_FRAME,
    scheduler::{Entitlement, Layout, MAX_QUEUES, QueueSpec, Queueing, Scheduler},
    units::{Backlog, MIN_RATE, Nanos},
};

/// By default a shaper makes up for waiting this long, and for two frames of other classes.
const SHAPER_CREDIT: Nanos = Nanos::from_millis(1);

/// Completes `link`, which so far describes one queue for everything.
pub(super) fn lay_out(
    scheduler: &Scheduler,
    classes: &[ClassSettings],
    mut link: Queueing,
) -> Result<Queueing, String> {
    let is_drr = |scheduler: &Scheduler| matches!(scheduler, Scheduler::Drr(_));
    let flow_entitlement = |class: &ClassSettings| {
        let of_flows = class.queue_key().is_none() || class.scheduler.as_ref().is_some_and(is_drr);
        Entitlement::new(
            class.flow_weight,
            class.flow_guarantee,
            class.latency_critical && of_flows,
        )
    };
    link.entitlements =
        classes.iter().map(flow_entitlement).chain([Entitlement::default()]).collect();
    scheduler.check(&link)?;

    // Under `priority` alone, the classes rank in the order in which they are written.
    let by_order = matches!(scheduler, Scheduler::Priority {})
        && classes.iter().all(|class| class.priority.is_none());
    let owns =
        |class: &&ClassSettings| class.queue_key().is_some() || (by_order && class.queue.is_none());
    let owners: Vec<_> = classes.iter().filter(owns).collect();
    if owners.len() >= MAX_QUEUES {
        let most = MAX_QUEUES - 1;
        return Err(format!(
            "more than {most} classes have queues; let some share one with `queue`"
        ));
    }
    let (shared, numbers): (_, HashMap<_, _>) =
        (owners.len(), owners.iter().map(|class| &class.name).zip(0..).collect());
    let mut of_class = Vec::with_capacity(classes.len() + 1);
    for class in classes {
        of_class.push(match (&class.queue, class.queue_key()) {
            (None, _) => numbers.get(&class.name).copied().unwrap_or(shared),
            (Some(_), Some(key)) => {
                return Err(class.error(format!("it has both `queue` and `{key}`; keep one")));
            }
            (Some(name), None) => *numbers.get(name).ok_or_else(|| {
                class.error(format!("`queue` needs a class {name:?} that has a queue of its own"))
            })?,
        });
    }
    // A class that takes everything leaves nothing unmatched, so no buffer is set aside for that.
    let takes_all = classes
        .iter()
        .position(|class| class.rule.matches_everything() && !class.conditioning().continues());
    of_class.push(takes_all.map_or(shared, |class| of_class[class]));

    let parts = owners.len() + usize::from(of_class.contains(&shared));
    let part = Queueing { limit: buffer::part(link.limit, parts), ..link.clone() };
    let mut queues = Vec::with_capacity(parts);
    for (number, class) in owners.iter().enumerate() {
        let spec = own_queue(class, scheduler, &part).map_err(|cause| class.error(cause))?;
        queues.push(QueueSpec {
            priority: if by_order { (shared - number) as u8 } else { spec.priority },
            ..spec
        });
    }
    if parts > shared {
        let (scheduler, entitlement) = (scheduler.clone(), Entitlement::default());
        queues.push(QueueSpec { scheduler, queueing: part, priority: 0, entitlement, shape: None });
    }
    for (class, &queue) in classes.iter().zip(&of_class) {
        let own = &queues[queue].scheduler;
        let has_drr = is_drr(own) || (is_drr(scheduler) && class.queue_key().is_some());
        check_flow_keys(class, own, has_drr).map_err(|cause| class.error(cause))?;
    }
    if owners.is_empty() {
        return Ok(link);
    }

    let packets: u32 = queues.iter().map(|spec| spec.queueing.limit.packets).sum();
    if packets > MAX_BUFFER.packets {
        return Err(format!(
            "the classes' buffers come to more than {} packets",
            MAX_BUFFER.packets
        ));
    }
    let mut ranked: Vec<_> = queues.into_iter().enumerate().collect();
    ranked.sort_by_key(|(_, spec)| Reverse(spec.priority));
    let rank =
        |queue: &usize| ranked.iter().take_while(|(number, _)| number != queue).count() as u8;
    let of_class = of_class.iter().map(rank).collect();
    let queues = ranked.into_iter().map(|(_, spec)| spec).collect();
    let limit = Backlog { packets, ..link.limit };
    Ok(Queueing { limit, layout: Some(Arc::new(Layout { queues, of_class })), ..link })
}

/// `part` is what the queue gets where the class says nothing.
fn own_queue(
    class: &ClassSettings,
    link: &Scheduler,
    part: &Queueing,
) -> Result<QueueSpec, String> {
    let scheduler = class.scheduler.clone().unwrap_or_else(|| match link {
        Scheduler::Pfq(_) if !matches!(class.phb, Some(Phb::Assured(_))) => link.clone(),
        _ => Scheduler::fifo(),
    });
    let cause = match class.shape {
        _ if link.is_stateless() => {
            "a link under `csfq`, `mcsfq` or `rfq` has one queue; use `flow_weight` or `flow_guarantee`"
        }
        Some(rate) if rate < MIN_RATE => "`shape` must be at least 1 kbit/s",
        None if class.shape_burst.is_some() => "`shape_burst` needs `shape`",
        None if scheduler.is_stateless() => "its scheduler must know its rate; add `shape`",
        _ if scheduler.role().is_some() => "only a link's scheduler can have a `role`",
        _ if matches!(scheduler, Scheduler::Priority {}) => {
            "`priority` ranks classes, so it cannot be one's `scheduler`; use the `priority` key"
        }
        _ if class.guarantee.is_some() && !matches!(link, Scheduler::VirtualClock {}) => {
            r#"`guarantee` needs the link's `scheduler = "virtual-clock"`"#
        }
        _ if class.guarantee.is_some() && class.weight.is_some() && class.phb.is_none() => {
            "it has both `guarantee` and `weight`; keep one"
        }
        _ => "",
    };
    if !cause.is_empty() {
        return Err(cause.into());
    }

    let rate = class.shape.into_iter().chain(part.rate).min();
    let own = buffer::limit(class.buffer, rate, part.wire, false)?;
    let limit = match (class.buffer, class.shape) {
        (Some(_), _) => own,
        (None, Some(_)) if own.bytes < part.limit.bytes => {
            Backlog { packets: own.packets.min(part.limit.packets), ..own }
        }
        _ => part.limit,
    };
    let aqm = match (Aqm::chosen(class.wred.as_ref(), class.codel, rate.is_some())?, &part.aqm) {
        (Aqm::None, Aqm::None) if matches!(class.phb, Some(Phb::Assured(_))) => {
            Aqm::Wred(Wred::assured(limit))
        }
        (Aqm::None, of_link) => of_link.clone(),
        (own, _) => own,
    };
    let queueing = Queueing { rate, limit, aqm, ..part.clone() };
    scheduler.check(&queueing)?;
    let shape = class.shape.map(|rate| {
        let by_default = SHAPER_CREDIT + rate.time_for(2 * u64::from(FULL_FRAME));
        (rate, class.shape_burst.map_or(by_default, |burst| rate.time_for(burst.0)))
    });
    let is_critical = class.latency_critical && matches!(link, Scheduler::Drr(_));
    let entitlement = Entitlement::new(class.weight, class.guarantee, is_critical);
    Ok(QueueSpec { scheduler, queueing, priority: class.priority.unwrap_or(0), entitlement, shape })
}

/// Refuses a key that the discipline of the class's queue would ignore.
fn check_flow_keys(
    class: &ClassSettings,
    own: &Scheduler,
    has_drr: bool,
) -> Result<(), &'static str> {
    Err(if class.flow_weight.is_some() && !own.weighs_flows() {
        "`flow_weight` needs `wrr`, `drr`, `virtual-clock`, `wfq`, `sfq`, or an edge of `csfq`, \
         `mcsfq` or `rfq`; `weight` gives the class as a whole a share"
    } else if class.flow_guarantee.is_some() && !own.guarantees_flows() {
        "`flow_guarantee` needs `virtual-clock`, `fifo` with `headroom`, or an edge of `csfq` or `mcsfq`"
    } else if class.flow_guarantee.into_iter().chain(class.guarantee).any(|rate| rate < MIN_RATE) {
        "a guarantee must be at least 1 kbit/s"
    } else if class.latency_critical && !has_drr {
        r#"`latency_critical` needs `scheduler = "drr"`"#
    } else if class.latency_critical && !class.is_limited() {
        r#"`latency_critical` could starve the link; add a `meter` with `red = "drop"`"#
    } else {
        return Ok(());
    })
}
