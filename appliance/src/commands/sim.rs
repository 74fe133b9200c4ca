//! `weir sim`: runs a scenario.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use weir_files::output::{print, print_json, row, table};
use weir_files::text::{nearest, path_name};
use weir_sim::{self as sim, BUILT_IN, BuiltIn, Scenario};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A scenario file, or the name of a built-in scenario
    #[arg(required_unless_present = "list")]
    scenario: Option<PathBuf>,
    /// List the built-in scenarios
    #[arg(long, conflicts_with_all = ["scenario", "report", "variant", "seed", "series", "print", "save"])]
    list: bool,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Add the plots' data to the JSON
    #[arg(long, requires = "json")]
    series: bool,
    /// Also write the results, with plots, as one HTML page
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
    /// Run only this variant; may be given more than once
    #[arg(long, value_name = "NAME")]
    variant: Vec<String>,
    /// Use this seed instead of the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print a built-in scenario's text instead of running it
    #[arg(long, conflicts_with_all = ["json", "report", "variant", "seed", "save"])]
    print: bool,
    /// Copy a built-in scenario, and the files that it names, into a folder
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["json", "report", "variant", "seed"])]
    save: Option<PathBuf>,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let Some(path) = &args.scenario else { return list(args.json) };
    if args.print {
        return print(built_in(path)?.text);
    }
    if let Some(folder) = &args.save {
        return save(built_in(path)?, folder);
    }
    let is_bare_name = path.components().count() == 1 && path.extension().is_none();
    let mut scenario = match is_bare_name && !path.is_file() {
        true => Scenario::built_in(built_in(path)?)?,
        false => Scenario::load(path)?,
    };
    scenario.keep_variants(&args.variant)?;
    if let Some(seed) = args.seed {
        scenario.reseed(seed);
    }
    if let Some(report) = &args.report {
        check_report(report)?;
    }
    let results = sim::run(&scenario)?;
    // A report that cannot be written must not cost the results of a long run.
    let written = args
        .report
        .as_ref()
        .map(|report| fs::write(report, sim::html(&results)?).with_context(|| path_name(report)));
    match args.json {
        true => print_json(&results.into_json(args.series))?,
        false => print(&sim::tables(&results))?,
    }
    written.unwrap_or(Ok(()))
}

/// Catches slips before the run, such as naming one of the scenario's own files.
fn check_report(path: &Path) -> Result<()> {
    let name = path_name(path);
    let is_page = path
        .extension()
        .is_some_and(|end| ["html", "htm"].iter().any(|known| end.eq_ignore_ascii_case(known)));
    ensure!(is_page || !path.is_file(), "{name} exists and is not an .html file; name another");
    let folder = weir_files::config::folder_of(path)?;
    ensure!(folder.is_dir(), "{name}: there is no folder {}", path_name(&folder));
    Ok(())
}

fn built_in(name: &Path) -> Result<&'static BuiltIn> {
    BUILT_IN.iter().find(|scenario| Path::new(scenario.name) == name).ok_or_else(|| {
        let name = path_name(name);
        let advice = match nearest(&name, BUILT_IN.iter().map(|scenario| scenario.name)) {
            Some(close) => format!("did you mean `{close}`?"),
            None => "`weir sim --list` shows them".into(),
        };
        anyhow!("there is no built-in scenario `{name}`; {advice}")
    })
}

fn list(as_json: bool) -> Result<()> {
    let mut rows = Vec::new();
    for built_in in BUILT_IN {
        rows.push(row![built_in.name, Scenario::built_in(built_in)?.description()]);
    }
    if as_json {
        let scenarios = rows.iter().map(|row| json!({ "name": row[0], "description": row[1] }));
        return print_json(&json!({ "scenarios": Vec::from_iter(scenarios) }));
    }
    print(&table(&rows, 2))
}

fn save(built_in: &BuiltIn, folder: &Path) -> Result<()> {
    let own = format!("{}.toml", built_in.name);
    let files = [(own.as_str(), built_in.text)].into_iter().chain(built_in.files.iter().copied());
    let files = Vec::from_iter(files.map(|(name, text)| (folder.join(name), text)));
    for (path, _) in &files {
        ensure!(!path.exists(), "{} exists; move it, or name another folder", path_name(path));
    }
    fs::create_dir_all(folder).with_context(|| path_name(folder))?;
    for (path, text) in &files {
        let written = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
        written.with_context(|| path_name(path))?;
        print(&path_name(path))?;
    }
    Ok(())
}
