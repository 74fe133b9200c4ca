//! `weir doctor`: checks the host, and says how to mend it.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;
use weir_files::config::Config;
use weir_files::output::{print, print_json};
use weir_files::text::printable;
use weir_forwarder::doctor::{self, Finding, Verdict};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration whose ports and cores to check. Without it, only the host is checked
    config: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let findings = doctor::examine(config.as_ref())?;
    if args.json {
        print_json(&json!({ "findings": findings }))?;
    } else {
        print(&findings.iter().map(describe).collect::<String>())?;
    }
    let failures = findings.iter().filter(|finding| finding.verdict == Verdict::Failure).count();
    ensure!(
        failures == 0,
        "{failures} of {} checks failed; run their commands as root",
        findings.len()
    );
    Ok(())
}

pub(super) fn label(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "warn",
        Verdict::Failure => "FAIL",
    }
}

fn describe(Finding { check, verdict, summary, commands }: &Finding) -> String {
    let verdict = label(*verdict);
    let mut text = format!("{verdict:<4}  {check:<13}  {}\n", printable(summary));
    text.extend(commands.iter().map(|command| format!("        {}\n", printable(command))));
    text
}
