//! Starts and stops the three stores together.

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::{env, io, panic, thread};

use super::data_dir::DataDir;
use super::error::{IoContext, LaunchError};
use super::process::Janitor;
use super::server::{Program, Server, Site, Store};
use super::urls::StoreUrls;
use super::{Progress, clickhouse, mongodb, redis};

const STORES: [&Store; 3] = [&clickhouse::STORE, &mongodb::STORE, &redis::STORE];

/// Running stores. They stop when this is dropped, or when the process ends in any way.
pub struct LocalStack {
    urls: StoreUrls,
    // Fields drop in order: the servers end, the directory is unlocked, and then it is removed.
    servers: Vec<Server>,
    /// What it takes to start each of them again.
    installed: Vec<(&'static Store, Box<dyn Program>, Site)>,
    _dir: DataDir,
    janitor: Option<Janitor>,
}

impl LocalStack {
    /// Installs and starts the stores, with their data under `dir`, and blocks until they are
    /// ready. A store whose `SEGMENTD_*_URL` is set is not started: that URL is used instead.
    pub fn start(dir: &Path, progress: Progress) -> Result<Self, LaunchError> {
        Self::launch(dir, url_from_environment, None, progress)
    }

    /// Like [`Self::start`], in a new directory that is removed once the stores have ended, even if
    /// this process is killed.
    pub fn start_temporary(progress: Progress) -> Result<Self, LaunchError> {
        let dir = tempfile::Builder::new().prefix("segmentd-").tempdir();
        let dir = dir.doing("create a temporary directory")?;
        let janitor = Janitor::spawn(dir.path()).doing("start a shell")?;
        Self::launch(&dir.keep(), url_from_environment, Some(janitor), progress)
    }

    /// Like [`Self::start`], but ignores `SEGMENTD_*_URL`: for tests that stop or kill the stores.
    pub fn start_isolated(dir: &Path, progress: Progress) -> Result<Self, LaunchError> {
        Self::launch(dir, |_| None, None, progress)
    }

    pub fn urls(&self) -> &StoreUrls {
        &self.urls
    }

    /// The name of a store that has exited by itself and the path of its log, if there is one.
    pub fn exited(&mut self) -> Option<(&'static str, PathBuf)> {
        self.servers.iter_mut().find_map(|server| {
            server.process.has_exited().then(|| (server.store.name, server.log.clone()))
        })
    }

    /// The name and the process group of each store that was started, for tests that send signals.
    pub fn process_groups(&self) -> impl Iterator<Item = (&'static str, u32)> {
        self.servers.iter().map(|server| (server.store.name, server.process.process_group()))
    }

    /// Stops the store of this name, and blocks until it has ended.
    pub fn stop_store(&mut self, name: &str) {
        self.servers.retain(|server| server.store.name != name);
    }

    /// Starts a store again, with the data and the URL that it had. Blocks until it is ready.
    pub fn start_store(&mut self, name: &str) -> Result<(), LaunchError> {
        let stopped = self.installed.iter().filter(|(store, ..)| store.name == name);
        let start = |(store, program, site): &(&'static Store, Box<dyn Program>, Site)| {
            Server::start(store, &**program, site, self.janitor.as_ref())
        };
        self.servers.extend(in_parallel(stopped, start)?);
        Ok(())
    }

    /// Stops the stores gracefully and waits for them, as dropping does.
    pub fn stop(self) {}

    fn launch(
        dir: &Path,
        given_url: fn(&Store) -> Option<String>,
        janitor: Option<Janitor>,
        progress: Progress,
    ) -> Result<Self, LaunchError> {
        let dir = DataDir::claim(dir)?;
        let wanted = STORES.into_iter().filter(|store| given_url(store).is_none());
        let installed = in_parallel(wanted, |store| Ok((store, (store.install)(progress)?)))?;

        // Chosen only now, which leaves little time for another program to take one.
        let ports = free_ports(installed.len()).doing("find a free port on 127.0.0.1")?;
        let place = |((store, program), port)| (store, program, Site::new(store, dir.path(), port));
        let installed: Vec<_> = installed.into_iter().zip(ports).map(place).collect();
        let servers = in_parallel(installed.iter(), |(store, program, site)| {
            progress(&format!("Starting {}", store.name));
            Server::start(store, &**program, site, janitor.as_ref())
        })?;

        let [clickhouse, mongodb, redis] = STORES.map(|store| {
            let started = servers.iter().find(|server| server.store.name == store.name);
            started
                .map(|server| server.url.clone())
                .or_else(|| given_url(store))
                .unwrap_or_default()
        });
        let urls = StoreUrls { clickhouse, mongodb, redis };
        dir.publish(&urls)?;
        Ok(Self { urls, servers, installed, _dir: dir, janitor })
    }
}

impl Drop for LocalStack {
    fn drop(&mut self) {
        // All at once, before each is waited for in turn.
        for server in &mut self.servers {
            server.process.ask_to_stop();
        }
    }
}

fn url_from_environment(store: &Store) -> Option<String> {
    env::var(store.url_variable).ok().filter(|url| !url.is_empty())
}

fn free_ports(count: usize) -> io::Result<Vec<u16>> {
    // All are held at once, so that they differ.
    let listeners = (0..count).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let listeners = listeners.collect::<io::Result<Vec<_>>>()?;
    listeners.iter().map(|listener| Ok(listener.local_addr()?.port())).collect()
}

/// Runs each job on a thread of its own, and waits for all of them even if one fails.
fn in_parallel<Job: Send, Output: Send>(
    jobs: impl Iterator<Item = Job>,
    run: impl Fn(Job) -> Result<Output, LaunchError> + Sync,
) -> Result<Vec<Output>, LaunchError> {
    thread::scope(|scope| {
        let threads: Vec<_> = jobs.map(|job| scope.spawn(|| run(job))).collect();
        let join = |thread: thread::ScopedJoinHandle<'_, _>| {
            thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
        };
        threads.into_iter().map(join).collect()
    })
}
