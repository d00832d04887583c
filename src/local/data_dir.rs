//! The directory that one stack has to itself, and how other commands find that stack.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use super::error::{IoContext, LaunchError};
use super::files;
use super::urls::StoreUrls;

const LOCK_FILE: &str = "stack.lock";
const URLS_FILE: &str = "urls.json";

/// Outlasts the moment for which [`running_stack`] holds the lock.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);

/// Where `segmentd dev` keeps its data unless told otherwise.
pub fn default_dir() -> Result<PathBuf, LaunchError> {
    Ok(dirs::data_dir().ok_or(LaunchError::NoHome)?.join("segmentd").join("dev"))
}

/// The URLs of the stack that is now running on `dir`.
pub fn running_stack(dir: &Path) -> Result<StoreUrls, LaunchError> {
    let read = || {
        // A killed stack leaves its URLs behind; only the lock shows that one is alive.
        let lock = File::open(dir.join(LOCK_FILE))?;
        match lock.try_lock_shared() {
            Ok(()) => lock.unlock().map(|()| None),
            Err(TryLockError::WouldBlock) => {
                Ok(Some(serde_json::from_slice(&fs::read(dir.join(URLS_FILE))?)?))
            }
            Err(TryLockError::Error(error)) => Err(error),
        }
    };
    missing_is_none(read())
        .on_path("read the local stack's URLs in", dir)?
        .flatten()
        .ok_or_else(|| LaunchError::NotRunning(dir.to_owned()))
}

/// A data directory, locked until this is dropped or the process ends.
pub(super) struct DataDir {
    path: PathBuf,
    lock: File,
}

impl DataDir {
    pub fn claim(dir: &Path) -> Result<Self, LaunchError> {
        let path = path::absolute(dir).on_path("resolve", dir)?;
        files::create_private_dir(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o700)).on_path("restrict", &path)?;

        let lock = files::open_private(&path.join(LOCK_FILE))?;
        if !files::lock_within(&lock, LOCK_PATIENCE).on_path("lock", &path)? {
            return Err(LaunchError::InUse(path));
        }
        let stale_urls = path.join(URLS_FILE);
        missing_is_none(fs::remove_file(&stale_urls)).on_path("remove", &stale_urls)?;
        Ok(Self { path, lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn publish(&self, urls: &StoreUrls) -> Result<(), LaunchError> {
        let json = serde_json::to_string(urls).map_err(io::Error::from).doing("encode the URLs")?;
        files::write_private(&self.path.join(URLS_FILE), &json)
    }
}

impl Drop for DataDir {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path.join(URLS_FILE));
        // Closing is not enough while another thread's fork holds a copy of the file.
        let _ = self.lock.unlock();
    }
}

fn missing_is_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
