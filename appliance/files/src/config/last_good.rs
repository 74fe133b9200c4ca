//! A copy of the last subscriber files that loaded, so that a restart survives a broken export.

use std::fs;
use std::io::{BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::{SubscriberSettings, state_file};
use crate::libreqos::Sources;
use crate::text::path_name;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored<S> {
    version: u32,
    files: S,
}

#[derive(Clone)]
pub struct LastGood(PathBuf);

impl LastGood {
    pub fn of(config: &Path, settings: &SubscriberSettings) -> Self {
        Self(settings.last_good.clone().unwrap_or_else(|| state_file(config, "last-good.json")))
    }

    pub fn name(&self) -> String {
        path_name(&self.0)
    }

    pub fn read(&self) -> Result<Sources> {
        ensure!(fs::metadata(&self.0)?.is_file(), "it is not a regular file");
        let stored: Stored<Sources> =
            serde_json::from_reader(BufReader::new(fs::File::open(&self.0)?))?;
        ensure!(stored.version == VERSION, "it is from a later release of weir");
        Ok(stored.files)
    }

    /// Writes the next copy beside this one, so that the files need not stay in memory.
    pub fn stage(&self, files: &Sources) -> Result<NamedTempFile> {
        let write = || {
            let mut file = NamedTempFile::new_in(super::folder_of(&self.0)?)?;
            let mut output = BufWriter::new(&mut file);
            serde_json::to_writer(&mut output, &Stored { version: VERSION, files })?;
            output.flush()?;
            drop(output);
            anyhow::Ok(file)
        };
        write().with_context(|| self.complaint())
    }

    /// Replaces the copy in one step, so that a crash leaves the old one or the new.
    pub fn replace(&self, staged: NamedTempFile) -> Result<()> {
        let replace = || {
            staged.as_file().sync_all()?;
            staged.persist(&self.0)?;
            anyhow::Ok(())
        };
        replace().with_context(|| self.complaint())
    }

    fn complaint(&self) -> String {
        format!(
            "the last good subscriber files cannot be kept in {}; set `last_good` under \
             [subscribers] to a place that weir may write",
            self.name()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_whole() {
        let folder = tempfile::tempdir().unwrap();
        let copy = LastGood(folder.path().join("copy.json"));
        let stored = r#"{"version":1,"files":{"devices_name":"a.csv","devices":"x\n","network":["n.json","{}"]}}"#;
        fs::write(&copy.0, stored).unwrap();
        let expected = Sources {
            devices_name: "a.csv".into(),
            devices: "x\n".into(),
            network: Some(("n.json".into(), "{}".into())),
            code_page: None,
        };
        assert_eq!(copy.read().unwrap(), expected);
        copy.replace(copy.stage(&expected).unwrap()).unwrap();
        assert_eq!(fs::read_to_string(&copy.0).unwrap(), stored);
    }
}
