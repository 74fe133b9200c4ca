//! What a check found, and the shell commands that mend it.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// weir would run, but worse than it could.
    Warning,
    /// weir would not start, or would not forward faithfully.
    Failure,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub verdict: Verdict,
    pub summary: String,
    pub commands: Vec<String>,
}

impl Verdict {
    pub(super) fn on(self, check: &'static str, summary: impl Into<String>) -> Finding {
        Finding { check, verdict: self, summary: summary.into(), commands: Vec::new() }
    }
}

impl Finding {
    pub(super) fn mend(mut self, command: impl Into<String>) -> Self {
        self.commands.push(command.into());
        self
    }

    /// Each `purpose` has a file of its own, so that advice taken twice does not pile up.
    pub(super) fn mend_at_boot(self, purpose: &str, arguments: &str) -> Self {
        let line = format!(r#"GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX {arguments}""#);
        let folder = "/etc/default/grub.d";
        self.mend(format!("mkdir -p {folder} && echo '{line}' > {folder}/weir-{purpose}.cfg"))
            .mend("update-grub  # and then reboot")
    }
}

/// As one word of a shell command.
pub(super) fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
