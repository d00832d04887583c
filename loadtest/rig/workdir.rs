//! Where the stores and the generated files are, and what lets a later run use them again.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::check::Knowledge;
use crate::workload::Dataset;

const MANIFEST: &str = "loadtest.json";
const LEDGER: &str = "ledger.bin";
const LOCK: &str = "loadtest.lock";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Manifest {
    pub dataset: Dataset,
    pub is_loaded: bool,
}

pub struct Workdir {
    path: PathBuf,
    _lock: File,
    temporary: Option<TempDir>,
}

impl Workdir {
    /// Uses a temporary directory unless one is to be kept.
    pub fn open(kept: Option<&Path>, wanted: Dataset) -> Result<(Self, Manifest)> {
        let (path, temporary) = match kept {
            Some(path) => (path::absolute(path)?, None),
            None => {
                let temporary = TempDir::with_prefix("segmentd-loadtest-")?;
                (temporary.path().to_owned(), Some(temporary))
            }
        };
        let shown = path.display().to_string();
        fs::create_dir_all(&path).with_context(|| format!("cannot create {shown}"))?;
        ensure!(
            path.join(LOCK).exists() || fs::read_dir(&path)?.next().is_none(),
            "{shown} is not empty, and is not a load test's"
        );
        let lock = File::create(path.join(LOCK))?;
        lock.try_lock().with_context(|| format!("another load test is using {shown}"))?;
        let workdir = Self { path, _lock: lock, temporary };

        let Some(found) = absent_is_none(fs::read(workdir.file(MANIFEST)))? else {
            // Whatever is there is from a load that was broken off.
            absent_is_none(fs::remove_dir_all(workdir.stores()))?;
            absent_is_none(fs::remove_dir_all(workdir.generated()))?;
            fs::create_dir(workdir.generated())?;
            return Ok((workdir, Manifest { dataset: wanted, is_loaded: false }));
        };
        let manifest: Manifest = serde_json::from_slice(&found).context(MANIFEST)?;
        let Dataset { seed, contacts, .. } = manifest.dataset;
        ensure!(
            (seed, contacts) == (wanted.seed, wanted.contacts),
            "{shown} holds {contacts} contacts of seed {seed}, not {} of seed {}",
            wanted.contacts,
            wanted.seed
        );
        Ok((workdir, manifest))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub fn stores(&self) -> PathBuf {
        self.file("stores")
    }

    pub fn generated(&self) -> PathBuf {
        self.file("generated")
    }

    pub fn mark_loaded(&self, dataset: Dataset) -> Result<()> {
        self.replace(MANIFEST, &serde_json::to_vec(&Manifest { dataset, is_loaded: true })?)
    }

    pub fn read_ledger(&self) -> Knowledge {
        let bytes = fs::read(self.file(LEDGER))
            .map_err(|_| "an earlier run in this directory was broken off while it wrote")?;
        postcard::from_bytes(&bytes).map_err(|error| format!("{LEDGER} is unreadable: {error}"))?
    }

    pub fn write_ledger(&self, knowledge: &Knowledge) -> Result<()> {
        match self.temporary {
            Some(_) => Ok(()),
            None => self.replace(LEDGER, &postcard::to_stdvec(knowledge)?),
        }
    }

    pub fn discard_ledger(&self) -> Result<()> {
        absent_is_none(fs::remove_file(self.file(LEDGER))).map(drop)
    }

    fn replace(&self, name: &str, content: &[u8]) -> Result<()> {
        let draft = self.file(name).with_extension("new");
        fs::write(&draft, content)?;
        Ok(fs::rename(draft, self.file(name))?)
    }
}

fn absent_is_none<T>(result: std::io::Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => Ok(Some(other?)),
    }
}
