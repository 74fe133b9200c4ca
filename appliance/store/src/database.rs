//! The store's copy on the disk: one SQLite table of JSON records, each with a checksum.
//!
//! SQLite, because it answers a damaged file with an error, and a panic here would cut the wire.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, Row};
use tempfile::NamedTempFile;
use weir_files::config::folder_of;

use crate::write_ahead_log::acknowledged_frames;

/// The format: the table, the kinds of record and their JSON.
const VERSION: i64 = 1;
const APPLICATION_ID: i64 = u32::from_be_bytes(*b"weir") as i64;

const SCHEMA: &str = "CREATE TABLE records (kind TEXT, key TEXT, json TEXT NOT NULL, \
    crc32 INTEGER NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID";

/// The lock keeps a second weir out, and spares the log its shared memory. With the last setting,
/// SQLite reads what is left of a file that was cut short.
const READING: &str = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA writable_schema = ON";
/// A commit is one fsync.
const WRITING: &str = "PRAGMA writable_schema = OFF; PRAGMA journal_mode = WAL; \
    PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 4194304";

/// A kind, a key, and the record unless it is to be removed.
pub(crate) type Record<'a> = (&'a str, &'a str, Option<&'a str>);

pub(crate) struct Database {
    connection: Connection,
    path: PathBuf,
    inode: u64,
}

pub(crate) enum Found {
    Nothing,
    Sound(Database),
    /// What is wrong with it. Whatever could be read has been.
    Damaged(String),
}

/// SQLite does not notice a changed byte within a record.
fn crc32(kind: &str, key: &str, json: &str) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [kind, "\0", key, "\0", json].iter().for_each(|part| hasher.update(part.as_bytes()));
    hasher.finalize()
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn remove_log(path: &Path) -> Result<()> {
    match fs::remove_file(with_suffix(path, "-wal")) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

/// Whether the file is at fault, and not the host.
fn is_damage(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown))
}

/// SQLite's own errors say everything twice.
pub(crate) fn explain(error: &anyhow::Error) -> String {
    match error.downcast_ref::<rusqlite::Error>() {
        Some(error) => match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => "the disk is full".into(),
            Some(ErrorCode::DatabaseBusy) => {
                "another program, perhaps another weir, has it open".into()
            }
            _ => error.to_string(),
        },
        None => format!("{error:#}"),
    }
}

impl Database {
    /// Gives every record to `take`, which says whether it is sound. An error means that the file
    /// must be left alone: it may well be sound.
    pub(crate) fn read(
        path: &Path,
        mut take: impl FnMut(&str, &str, &str) -> bool,
    ) -> Result<Found> {
        match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Found::Nothing),
            metadata => ensure!(metadata?.is_file(), "it is not a regular file"),
        }
        let mut read = || {
            let acknowledged = acknowledged_frames(&with_suffix(path, "-wal"))?;
            let database = Self::open(path)?;
            let number = |name| {
                database.connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0))
            };
            match (number("application_id")?, number("user_version")?) {
                (APPLICATION_ID, VERSION) => {}
                (APPLICATION_ID, 2..) => bail!("it is from a later release of weir"),
                _ => return Ok(Found::Damaged("it is empty, or is not a store of weir's".into())),
            }
            // A scan ends at a damaged page, so what lies beyond is read from the other end.
            let scan = database.scan("ASC", &mut take);
            let bad = scan.inspect_err(|_| _ = database.scan("DESC", &mut take))?;
            if bad > 0 {
                return Ok(Found::Damaged(format!(
                    "{bad} of its records are not as they were written"
                )));
            }
            // This finds records that a page has lost track of.
            let verdict: String =
                database.connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
            if verdict != "ok" {
                return Ok(Found::Damaged(verdict.lines().last().unwrap_or_default().into()));
            }
            // A full disk fails this, which shows no damage.
            if database.checkpoint("PASSIVE").is_ok_and(|frames| frames < acknowledged.into()) {
                return Ok(Found::Damaged("the latest changes cannot be read from its log".into()));
            }
            let _ = database.fold_log();
            database.for_writing().map(Found::Sound)
        };
        read().or_else(|error| {
            if is_damage(&error) { Ok(Found::Damaged(explain(&error))) } else { Err(error) }
        })
    }

    fn open(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(Duration::ZERO)?;
        connection.execute_batch(READING)?;
        Ok(Self { connection, path: path.into(), inode: fs::metadata(path)?.ino() })
    }

    /// Moves all that is in the log into the file, and empties the log.
    pub(crate) fn fold_log(&self) -> Result<()> {
        self.checkpoint("TRUNCATE").map(drop)
    }

    /// Returns the number of frames in the log.
    fn checkpoint(&self, mode: &str) -> Result<i64> {
        let frames: i64 =
            self.connection
                .query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |row| row.get(1))?;
        Ok(frames.max(0))
    }

    fn for_writing(self) -> Result<Self> {
        self.connection.execute_batch(WRITING)?;
        Ok(self)
    }

    /// Returns the number of bad records.
    fn scan(&self, order: &str, take: &mut impl FnMut(&str, &str, &str) -> bool) -> Result<usize> {
        let mut check = |row: &Row| {
            let text = |column| row.get_ref(column).ok()?.as_str().ok();
            let (kind, key, json) = (text(0)?, text(1)?, text(2)?);
            (row.get(3) == Ok(crc32(kind, key, json)) && take(kind, key, json)).then_some(())
        };
        let query = format!(
            "SELECT kind, key, json, crc32 FROM records ORDER BY kind {order}, key {order}"
        );
        let mut statement = self.connection.prepare(&query)?;
        let (mut rows, mut bad) = (statement.query([])?, 0);
        while let Some(row) = rows.next()? {
            bad += usize::from(check(row).is_none());
        }
        Ok(bad)
    }

    /// Makes an empty store. It gets its name only when it is whole, so a crash leaves
    /// nothing that looks like damage. Only its owner may read it.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let staged = Self::stage(path, std::iter::empty())?;
        ensure!(!path.try_exists()?, "another program has made it since weir started");
        remove_log(path)?;
        staged.persist_noclobber(path).map_err(|error| error.error)?;
        Self::adopt(path)
    }

    /// The same with these records, in place of a damaged one. Returns the name that the damaged one is kept under.
    pub(crate) fn replace<'a>(
        path: &Path,
        records: impl Iterator<Item = Record<'a>>,
    ) -> Result<(Self, PathBuf)> {
        let staged = Self::stage(path, records)?;
        let mut names = (1..1000).map(|number| with_suffix(path, &format!(".damaged-{number}")));
        let kept =
            names.find(|name| !name.exists()).context("there are too many damaged copies")?;
        fs::hard_link(path, &kept)?;
        // There is a log only if SQLite could not read it back.
        let _ = fs::rename(with_suffix(path, "-wal"), with_suffix(&kept, "-wal"));
        staged.persist(path).map_err(|error| error.error)?;
        Ok((Self::adopt(path)?, kept))
    }

    fn stage<'a>(path: &Path, records: impl Iterator<Item = Record<'a>>) -> Result<NamedTempFile> {
        let staged = NamedTempFile::new_in(folder_of(path)?).map_err(|error| {
            anyhow!(
                "{}; set `store` under [subscribers] to a place that weir may write",
                error.kind()
            )
        })?;
        let mut connection = Connection::open(staged.path())?;
        connection.execute_batch(&format!(
            "PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID}; \
             PRAGMA user_version = {VERSION}; {SCHEMA}"
        ))?;
        write(&mut connection, records)?;
        connection.close().map_err(|(_, error)| error)?;
        staged.as_file().sync_all()?;
        Ok(staged)
    }

    fn adopt(path: &Path) -> Result<Self> {
        File::open(folder_of(path)?)?.sync_all()?;
        Self::open(path)?.for_writing()
    }

    /// All of them or none. They are on the disk when it returns.
    pub(crate) fn write<'a>(&mut self, records: impl Iterator<Item = Record<'a>>) -> Result<()> {
        // SQLite would go on writing to a file that no start will find.
        let is_in_place = fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode);
        ensure!(is_in_place, "it was removed or replaced while weir ran; restart weir");
        write(&mut self.connection, records)
    }
}

fn write<'a>(connection: &mut Connection, records: impl Iterator<Item = Record<'a>>) -> Result<()> {
    let transaction = connection.transaction()?;
    let mut put =
        transaction.prepare_cached("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)")?;
    let mut remove =
        transaction.prepare_cached("DELETE FROM records WHERE kind = ? AND key = ?")?;
    for (kind, key, json) in records {
        match json {
            Some(json) => put.execute((kind, key, json, crc32(kind, key, json)))?,
            None => remove.execute((kind, key))?,
        };
    }
    drop((put, remove));
    Ok(transaction.commit()?)
}
