//! The processes under test.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use segmentd::client::Client;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const BINARY: &str = env!("CARGO_BIN_EXE_segmentd");

pub struct Stack {
    pub client: Client,
    url: String,
    dir: PathBuf,
    dev: Child,
}

impl Stack {
    pub async fn start(parent: &Path) -> Result<Self> {
        let dir = parent.join("stack");
        let mut dev = segmentd()
            .args(["dev", "--empty", "--port", "0", "--dir"])
            .arg(&dir)
            .stdout(Stdio::piped())
            .spawn()?;
        let mut lines = BufReader::new(dev.stdout.take().context("no output")?).lines();
        let ready = lines.next_line().await?.context("segmentd dev did not start")?;
        let url =
            ready.trim_start_matches("ready on ").split(',').next().unwrap_or_default().to_owned();
        Ok(Self { client: Client::new(&url, "default")?, url, dir, dev })
    }

    /// Runs a command to its end, and returns its peak memory.
    pub async fn run(&self, arguments: &[&str]) -> Result<String> {
        let mut child = segmentd()
            .args(arguments)
            .env("SEGMENTD_URL", &self.url)
            .stdout(Stdio::null())
            .spawn()?;
        let mut peak = None;
        loop {
            peak = peak_mebibytes(&child).or(peak);
            if let Ok(status) = tokio::time::timeout(Duration::from_millis(100), child.wait()).await
            {
                ensure!(status?.success(), "segmentd {arguments:?} failed");
                return Ok(describe(peak));
            }
        }
    }

    pub async fn number(&self, query: &str) -> Result<u64> {
        let output = segmentd().args(["sql", query, "--dir"]).arg(&self.dir).output().await?;
        Ok(String::from_utf8(output.stdout)?.trim().parse()?)
    }

    pub fn peak_memory(&self) -> String {
        describe(peak_mebibytes(&self.dev))
    }
}

/// With none of the caller's settings, which could point it at servers that are in use.
fn segmentd() -> Command {
    let mut command = Command::new(BINARY);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("SEGMENTD_")) {
        command.env_remove(name);
    }
    command.kill_on_drop(true);
    command
}

/// Only Linux says.
fn peak_mebibytes(process: &Child) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()?)).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(kibibytes.trim().trim_end_matches(" kB").parse::<u64>().ok()? / 1024)
}

fn describe(mebibytes: Option<u64>) -> String {
    mebibytes.map_or("unknown".to_owned(), |mebibytes| format!("{mebibytes} MiB"))
}
