//! The log on standard error: its filter, and its form for a terminal, the journal or a collector.

use std::io::{self, Write};
use std::{env, fmt};

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::RecordFields;
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{self, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;
use weir_files::text::printable;

#[derive(clap::Args)]
pub(crate) struct LogArgs {
    /// Log more, DPDK's own messages included. RUST_LOG filters more finely
    #[arg(short, long, global = true)]
    verbose: bool,
    /// The form of the log on standard error
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        env = "WEIR_LOG_FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogArgs {
    /// The flags that give another weir process the same log.
    pub(crate) fn as_flags(&self) -> impl Iterator<Item = &'static str> {
        let format = match self.log_format {
            LogFormat::Text => "--log-format=text",
            LogFormat::Json => "--log-format=json",
        };
        [format].into_iter().chain(self.verbose.then_some("--verbose"))
    }

    pub(crate) fn start(&self) {
        let level = if self.verbose { LevelFilter::DEBUG } else { LevelFilter::INFO };
        let filter = EnvFilter::builder().with_default_directive(level.into());
        let (filter, fault) = match filter.from_env() {
            Ok(given) => (given, None),
            Err(fault) => (filter.parse_lossy(""), Some(fault)),
        };
        let log = tracing_subscriber::fmt()
            .with_writer(io::stderr)
            .with_env_filter(filter)
            .with_ansi(false)
            // Its own report of a closed standard error would panic.
            .log_internal_errors(false);
        match self.log_format {
            LogFormat::Json => log.json().flatten_event(true).init(),
            LogFormat::Text if is_journal() => {
                log.fmt_fields(TextFields).event_format(Journal).init()
            }
            LogFormat::Text => log.fmt_fields(TextFields).with_target(false).init(),
        }
        if let Some(error) = fault {
            tracing::warn!(%error, "RUST_LOG is ignored; write it like \"info,weir_services=debug\"");
        }
    }

    /// Says why the command failed. No filter hides that.
    pub(crate) fn report_failure(&self, error: &anyhow::Error) {
        if self.log_format == LogFormat::Json {
            let log = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
            let log = log.json().flatten_event(true).finish();
            tracing::subscriber::with_default(log, || tracing::error!("{error:#}"));
        } else {
            // With standard error closed there is nobody left to tell.
            let priority = if is_journal() { "<3>" } else { "" };
            let _ = writeln!(io::stderr(), "{priority}weir: {error:#}");
        }
    }
}

/// systemd.exec(5): the variable names the device and inode of the journal's stream. A shell that
/// was started by systemd has it too, so it must match standard error.
fn is_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}

/// The message, and then each field whose value the message does not give already.
struct TextFields;

impl<'a> FormatFields<'a> for TextFields {
    fn format_fields<R: RecordFields>(
        &self,
        mut line: format::Writer<'a>,
        fields: R,
    ) -> fmt::Result {
        let mut all = FieldList::default();
        fields.record(&mut all);
        line.write_str(&all.message)?;
        let mut unsaid = all.others.iter().filter(|(_, value)| !mentions(&all.message, value));
        unsaid.try_for_each(|(name, value)| match value.contains(' ') {
            true => write!(line, " {name}={value:?}"),
            false => write!(line, " {name}={value}"),
        })
    }
}

/// Whether `value` stands in the message as a word of its own.
fn mentions(message: &str, value: &str) -> bool {
    message.match_indices(value).any(|(start, _)| {
        !message[..start].ends_with(char::is_alphanumeric)
            && !message[start + value.len()..].starts_with(char::is_alphanumeric)
    })
}

#[derive(Default)]
struct FieldList {
    message: String,
    others: Vec<(&'static str, String)>,
}

impl Visit for FieldList {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = Vec::from_iter(value.lines().map(printable)).join("\n"),
            name => self.others.push((name, printable(value).into())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// The journal stamps the time itself, and reads a line's priority from a prefix: sd-daemon(3).
struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<S, N>,
        mut line: format::Writer,
        event: &Event,
    ) -> fmt::Result {
        let level = *event.metadata().level();
        let priority = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        write!(line, "<{priority}>{level} ")?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
