//! What `weir subscribers` and `weir sites` share: rates and times, and sending an edit.

use anyhow::{Result, anyhow};
use weir_files::text::printable;
use weir_pipeline::{Nanos, Rate};
use weir_protocol::control::{Edit, Edited, RateEdit, Rates, Request};

use super::remote::Remote;

/// The socket's fields, and the flags that set them.
const FLAGS: [(&str, &str); 10] = [
    ("download.max_bps", "--download"),
    ("upload.max_bps", "--upload"),
    ("download.min_bps", "--download-min"),
    ("upload.min_bps", "--upload-min"),
    ("for_seconds", "--for"),
    ("take_addresses", "--take-addresses"),
    ("addresses", "--address"),
    ("parent", "--parent"),
    ("name", "--name"),
    ("id", "ID"),
];

#[derive(clap::Args)]
pub(super) struct RateArgs {
    /// The most towards the subscribers, like 50mbit
    #[arg(long, value_name = "RATE")]
    download: Option<Rate>,
    /// The most from them
    #[arg(long, value_name = "RATE")]
    upload: Option<Rate>,
    /// The guarantee towards the subscribers; 0bit for none
    #[arg(long, value_name = "RATE")]
    download_min: Option<Rate>,
    /// The guarantee from them
    #[arg(long, value_name = "RATE")]
    upload_min: Option<Rate>,
    /// Undo this change after so long, like 90s, 30min, 12h or 7d
    #[arg(long = "for", value_name = "TIME", value_parser = seconds)]
    pub(super) for_seconds: Option<f64>,
}

impl RateArgs {
    pub(super) fn download(&self) -> RateEdit {
        rate_edit(self.download, self.download_min)
    }

    pub(super) fn upload(&self) -> RateEdit {
        rate_edit(self.upload, self.upload_min)
    }
}

fn rate_edit(max: Option<Rate>, min: Option<Rate>) -> RateEdit {
    RateEdit { max_bps: max.map(|rate| rate.0), min_bps: min.map(|rate| rate.0) }
}

/// One direction's rates, for a table.
pub(super) fn limits(Rates { max_bps, min_bps }: Rates) -> String {
    let max = max_bps.map_or("no limit".into(), |bps| Rate(bps).to_string());
    if min_bps == 0 { max } else { format!("{max} (min {})", Rate(min_bps)) }
}

/// As in the configuration, but with days, and without its limit of a week.
fn seconds(text: &str) -> Result<f64, &'static str> {
    let text = text.trim().to_lowercase();
    let long = [("d", 86_400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0)];
    let long = long.iter().find_map(|(unit, seconds)| {
        Some(text.strip_suffix(unit)?.trim_end().parse::<f64>().ok()? * seconds)
    });
    long.or_else(|| text.parse().ok().map(Nanos::as_secs_f64))
        .filter(|seconds| seconds.is_finite() && *seconds > 0.0)
        .ok_or("write a time above zero, like 90s, 30min, 12h or 7d")
}

/// Sends one edit, and prints `done` once it is stored and in force.
pub(super) fn apply(remote: &Remote, edit: Edit, done: &str) -> Result<()> {
    let is_site = matches!(edit, Edit::SetSite { .. } | Edit::RemoveSite { .. });
    let outcome = remote.outcome(&Request::Edit { edits: vec![edit] })?;
    let edited: Edited = outcome.map_err(|cause| anyhow!(in_flags(&cause, is_site)))?;
    for warning in &edited.warnings {
        tracing::warn!("{}", printable(&in_flags(warning, is_site)));
    }
    remote.print(edited, |_| printable(done).into_owned())
}

/// Puts flags in place of the fields that a refusal or a warning names.
fn in_flags(cause: &str, is_site: bool) -> String {
    let flag_of = |field: &str| match field {
        "name" if is_site => Some("NAME"),
        field => FLAGS.iter().find(|(own, _)| *own == field).map(|&(_, flag)| flag),
    };
    let leading = cause.split_once(": ").and_then(|(field, rest)| Some((flag_of(field)?, rest)));
    let cause = leading.map_or(cause.into(), |(flag, rest)| format!("{flag}: {rest}"));
    // Further on, a field is told from a word by its underscore. What is in quotes is the user's.
    let fields = FLAGS.iter().filter(|(field, _)| field.contains('_'));
    let parts = cause.split('"').enumerate().map(|(position, part)| match position % 2 {
        0 => fields
            .clone()
            .fold(part.into(), |part: String, (field, flag)| part.replace(field, flag)),
        _ => part.into(),
    });
    Vec::from_iter(parts).join("\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_run_from_milliseconds_to_months() {
        let times = ["500ms", "90s", "2 sec", "30min", "1.5H", "720h", "90 d"].map(seconds);
        assert_eq!(times, [0.5, 90.0, 2.0, 1800.0, 5400.0, 2_592_000.0, 7_776_000.0].map(Ok));
        for wrong in ["", "30", "30m", "0s", "-1h", "infd", "nand", "1h30min"] {
            assert!(seconds(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn fields_become_flags_but_not_in_the_users_words() {
        let cause = r#"addresses: the name "for_seconds" has it; give take_addresses"#;
        let expected = r#"--address: the name "for_seconds" has it; give --take-addresses"#;
        assert_eq!(in_flags(cause, false), expected);
        assert_eq!(in_flags("name: it is empty", true), "NAME: it is empty");
    }
}
