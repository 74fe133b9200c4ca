//! The rates that a login gives. Plans are looked up when asked for, so that a reload changes them.

use weir_files::config::Direction;
use weir_files::config::radius::{Plan, RadiusSettings};
use weir_protocol::control::RateEdit;

use super::records::Login;

/// Download, then upload.
pub(super) fn rates_of_plan(plan: &Plan) -> [RateEdit; 2] {
    [(plan.download, plan.download_min), (plan.upload, plan.upload_min)]
        .map(|(max, min)| RateEdit { max_bps: max.map(|it| it.0), min_bps: min.map(|it| it.0) })
}

/// With what gave them. A direction for which no attribute has a limit takes the first named plan's.
pub(super) fn rates_of_login(
    login: &Login,
    settings: &RadiusSettings,
) -> Option<([RateEdit; 2], String)> {
    let (mut rates, mut sources) = (<[RateEdit; 2]>::default(), Vec::new());
    if let Some(given) = login.rates {
        rates =
            [0, 1].map(|index| RateEdit { max_bps: given.max[index], min_bps: given.min[index] });
        sources.push(given.by.name().to_owned());
    }
    for (by, name) in &login.plan_names {
        let Some(plan) = settings.plans.get(name.as_str()) else { continue };
        let offers = [Direction::Download, Direction::Upload].into_iter().zip(rates_of_plan(plan));
        let before = rates;
        for (rate, (direction, offer)) in rates.iter_mut().zip(offers) {
            if rate.max_bps.is_none() && by.applies_to(direction) {
                *rate = RateEdit { min_bps: rate.min_bps.or(offer.min_bps), ..offer };
            }
        }
        if rates != before {
            sources.push(format!("plan {name}, named by {}", by.name()));
        }
    }
    (!sources.is_empty()).then(|| (rates, sources.join(" and ")))
}
