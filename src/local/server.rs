//! What the three stores have in common: how one is described, started and waited for.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use rand::distr::{Alphanumeric, SampleString};

use super::error::{IoContext, LaunchError};
use super::process::{Janitor, STOP_GRACE, Supervised};
use super::{Progress, files};

/// Generous, because recovery after a crash can be slow on a busy machine.
const START_TIMEOUT: Duration = Duration::from_secs(180);
const PROBE_TIMEOUT: Duration = Duration::from_secs(30);
const PROBE_INTERVAL: Duration = Duration::from_millis(25);

pub type Probe<'a> = BoxFuture<'a, Result<(), Box<dyn Error + Send + Sync>>>;

pub struct Store {
    pub name: &'static str,
    /// Names a server to use in place of a local one.
    pub url_variable: &'static str,
    pub install: fn(Progress) -> Result<Box<dyn Program>, LaunchError>,
}

/// An installed store.
pub trait Program: Send + Sync {
    /// Writes whatever files the server needs into `site.dir`, which it will run in.
    fn command(&self, site: &Site) -> Result<Command, LaunchError>;

    fn url(&self, site: &Site) -> String;

    /// Succeeds once the server is fit for use. Called until it does.
    fn probe<'a>(&self, site: &'a Site) -> Probe<'a>;
}

/// Where a server runs. Starting a program again at the same site gives the same URL.
pub struct Site {
    pub dir: PathBuf,
    pub port: u16,
    pub password: String,
}

impl Site {
    pub fn new(store: &Store, stack_dir: &Path, port: u16) -> Self {
        let password = Alphanumeric.sample_string(&mut rand::rng(), 32);
        Self { dir: stack_dir.join(store.name.to_lowercase()), port, password }
    }

    fn log(&self) -> PathBuf {
        self.dir.with_extension("log")
    }
}

/// A running store.
pub struct Server {
    pub store: &'static Store,
    pub url: String,
    pub log: PathBuf,
    pub process: Supervised,
}

impl Server {
    /// Blocks until the server is ready. Must not be called on a thread of an async runtime.
    pub fn start(
        store: &'static Store,
        program: &dyn Program,
        site: &Site,
        janitor: Option<&Janitor>,
    ) -> Result<Self, LaunchError> {
        // The server inherits its log's lock, so this waits out one whose launcher was killed.
        let log = site.log();
        let log_file = files::open_private(&log)?;
        if !files::lock_within(&log_file, 2 * STOP_GRACE).on_path("lock", &log)? {
            return Err(LaunchError::InUse(site.dir.clone()));
        }
        log_file.set_len(0).on_path("clear", &log)?;

        files::create_private_dir(&site.dir)?;
        let mut command = program.command(site)?;
        command.current_dir(&site.dir);
        let process = Supervised::spawn(command, log_file, janitor)
            .doing(&format!("start {}", store.name))?;

        let mut server = Self { store, url: program.url(site), log, process };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.doing("start an async runtime")?.block_on(server.become_ready(program, site))?;
        Ok(server)
    }

    async fn become_ready(
        &mut self,
        program: &dyn Program,
        site: &Site,
    ) -> Result<(), LaunchError> {
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let obstacle = match tokio::time::timeout(PROBE_TIMEOUT, program.probe(site)).await {
                Ok(Ok(())) => return Ok(()),
                Ok(Err(error)) => error.to_string(),
                Err(_) => "no answer".to_owned(),
            };
            if self.process.has_exited() {
                return Err(self.failure("stopped while starting".to_owned()));
            }
            if Instant::now() > deadline {
                let seconds = START_TIMEOUT.as_secs();
                return Err(self.failure(format!("was not ready after {seconds} s ({obstacle})")));
            }
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }

    fn failure(&self, problem: String) -> LaunchError {
        let Store { name: store, url_variable, .. } = *self.store;
        let log_tail = files::tail(&self.log);
        match missing_library(&log_tail) {
            Some(library) => {
                LaunchError::MissingLibrary { store, library: library.to_owned(), url_variable }
            }
            None => LaunchError::Start { store, problem, log: self.log.clone(), log_tail },
        }
    }
}

/// The library that the dynamic loader's complaint names, on Linux or on macOS.
fn missing_library(log: &str) -> Option<&str> {
    let (_, rest) = ["error while loading shared libraries: ", "Library not loaded: "]
        .into_iter()
        .find_map(|complaint| log.split_once(complaint))?;
    rest.split([':', '\n']).next()
}

#[cfg(test)]
mod tests {
    use super::missing_library;

    #[test]
    fn names_the_library_that_the_loader_missed() {
        let linux = "/a/mongod: error while loading shared libraries: libssl.so.3: cannot open";
        assert_eq!(missing_library(linux), Some("libssl.so.3"));
        let macos = "dyld[7]: Library not loaded: /usr/lib/libcurl.4.dylib\n  Referenced from";
        assert_eq!(missing_library(macos), Some("/usr/lib/libcurl.4.dylib"));
        assert_eq!(missing_library("Address already in use"), None);
    }
}
