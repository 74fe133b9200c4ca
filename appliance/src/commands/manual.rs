//! `weir manual` and `weir completions`: what a package installs beside the program.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use weir_files::output::print;
use weir_files::text::path_name;

const CLOSING_SECTIONS: &str = include_str!("manual.roff");

#[derive(clap::Args)]
pub(super) struct ManualArgs {
    /// Where to write weir.1, and a page for each command
    folder: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct CompletionsArgs {
    /// The shell
    shell: Shell,
}

pub(super) fn write_pages(args: &ManualArgs, weir: Command) -> Result<()> {
    let mut weir = weir.disable_help_subcommand(true);
    weir.build();
    let write_all = || {
        fs::create_dir_all(&args.folder)?;
        write_page(&weir, &args.folder)
    };
    write_all().with_context(|| format!("cannot write to {}", path_name(&args.folder)))
}

/// And those of the commands under it.
fn write_page(command: &Command, folder: &Path) -> std::io::Result<()> {
    let source = concat!("weir ", env!("CARGO_PKG_VERSION"));
    let (page, mut text) = (Man::new(command.clone()).source(source), Vec::new());
    page.render(&mut text)?;
    text.extend(CLOSING_SECTIONS.bytes());
    fs::write(folder.join(page.get_filename()), text)?;
    let mut below = command.get_subcommands().filter(|command| !command.is_hide_set());
    below.try_for_each(|command| write_page(command, folder))
}

pub(super) fn print_completions(args: &CompletionsArgs, mut weir: Command) -> Result<()> {
    // The generator panics if it cannot write, so it is not given standard output.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut weir, "weir", &mut script);
    print(&String::from_utf8(script)?)
}
