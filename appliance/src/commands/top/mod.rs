//! `weir top`: a running weir, second by second.

mod panels;
mod screen;

use std::io::{self, IsTerminal};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};
use weir_protocol::control::{Request, Top};

use super::signals::raised_by;
use crate::commands::remote::Remote;
use screen::Screen;

const KEY_WAIT: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const PAGE: isize = 10;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print one second as text and end, as when the output is not a terminal
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(Args { once, remote }: &Args) -> Result<()> {
    if *once || remote.json || !io::stdout().is_terminal() {
        return remote.show(&Request::Top, |top| panels::as_text(&top));
    }
    // A weir that is not there is reported before the screen is taken over.
    let screen = Screen::new(remote.ask(&Request::Top)?);
    let answers = keep_asking(remote.clone())?;
    let terminal = ratatui::try_init().context("this terminal cannot be used; try --once");
    let watched = terminal.and_then(|terminal| watch(terminal, screen, &answers));
    let restored = ratatui::try_restore();
    watched.and(restored.context("the terminal cannot be restored; run `reset`"))
}

/// Each answer takes a second, which sets the pace.
fn keep_asking(remote: Remote) -> Result<Receiver<Result<Top>>> {
    let (sender, answers) = mpsc::sync_channel(0);
    let ask = move || remote.ask(&Request::Top).inspect_err(|_| thread::sleep(RETRY_AFTER));
    thread::Builder::new().spawn(move || while sender.send(ask()).is_ok() {})?;
    Ok(answers)
}

fn watch(
    mut terminal: DefaultTerminal,
    mut screen: Screen,
    answers: &Receiver<Result<Top>>,
) -> Result<()> {
    let (stop, mut has_changed) = (raised_by(&[SIGTERM, SIGINT])?, true);
    while !stop.load(Relaxed) {
        if has_changed {
            terminal.draw(|frame| screen.draw(frame))?;
        }
        has_changed = event::poll(KEY_WAIT)?;
        if has_changed && let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                KeyCode::Char('q' | 'Q') | KeyCode::Esc => break,
                KeyCode::Char(' ') => screen.is_paused ^= true,
                KeyCode::Tab | KeyCode::Right => screen.switch_page(1),
                KeyCode::BackTab | KeyCode::Left => screen.switch_page(-1),
                KeyCode::Down | KeyCode::Char('j') => screen.scroll(1),
                KeyCode::Up | KeyCode::Char('k') => screen.scroll(-1),
                KeyCode::PageDown => screen.scroll(PAGE),
                KeyCode::PageUp => screen.scroll(-PAGE),
                _ => {}
            }
        }
        if let Some(answer) = (!screen.is_paused).then(|| answers.try_recv().ok()).flatten() {
            screen.take(answer);
            has_changed = true;
        }
    }
    Ok(())
}
