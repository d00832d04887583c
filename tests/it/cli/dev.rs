//! `segmentd dev`, as a new user meets it.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Stdio;

use regex_lite::Regex;
use segmentd::local::running_stack;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use super::transcript::shell;
use super::watch::interrupt;
use crate::harness::{Background, run, segmentd};

fn dev(dir: &Path, port: u16) -> Command {
    let mut command = segmentd();
    command.args(["dev", "--port", &port.to_string(), "--dir"]).arg(dir);
    command
}

struct Session {
    dev: Background,
    /// The suggested `export` lines, which every command needs.
    exports: String,
    suggestions: Vec<String>,
}

impl Session {
    async fn start(dir: &Path) -> Self {
        let mut dev = Background::start(dev(dir, 0).stderr(Stdio::piped()));
        dev.ready().await;
        let mut stderr = BufReader::new(dev.child.stderr.take().unwrap()).lines();
        let (mut exports, mut suggestions) = (String::new(), Vec::new());
        loop {
            let line = stderr.next_line().await.unwrap().unwrap();
            match line.strip_prefix("  ") {
                Some(export) if export.starts_with("export ") => exports += &format!("{export}\n"),
                Some(command) => suggestions.push(command.to_owned()),
                None if line.starts_with("Ctrl-C") => return Self { dev, exports, suggestions },
                None => {}
            }
        }
    }

    fn command(&self, script: &str) -> Command {
        shell(&segmentd(), &format!("{}exec {script}", self.exports))
    }

    async fn run(&self, script: &str) -> String {
        let output = run(&mut self.command(script), b"").await;
        assert_eq!((output.code, &*output.stderr), (Some(0), ""), "{script}");
        output.stdout
    }
}

#[tokio::test]
async fn the_readme_s_walk_through_prints_what_it_shows() {
    let (data, home) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut session = Session::start(data.path()).await;
    let varying = Regex::new(r"\d{4}-\d\d-\d\dT\S+|revision \d+").unwrap();
    let blocks = include_str!("../../../README.md").split("```console\n").skip(1);
    let steps = blocks.flat_map(|block| block.split("```").next().unwrap().split("$ ").skip(1));
    let mut count = 0;
    for (script, shown) in steps.map(|step| step.split_once('\n').unwrap()) {
        let output = run(session.command(script).current_dir(&home), b"").await;
        let [printed, shown] = [&(output.stderr + &output.stdout), shown]
            .map(|text| varying.replace_all(text.trim_end(), "…").into_owned());
        assert_eq!((output.code, printed), (Some(0), shown), "{script}");
        count += 1;
    }
    assert!(count >= 10, "only {count} commands were found");
    assert_eq!(interrupt(&mut session.dev).await, Some(0));
}

#[tokio::test]
async fn the_suggested_commands_work_and_a_restart_keeps_the_data() {
    let dir = tempfile::Builder::new().prefix("it's new").tempdir().unwrap();
    let mut session = Session::start(dir.path()).await;
    assert_eq!(session.run("segmentd preview everyone --count").await, "2000\n");

    let mut watch = None;
    for suggestion in &session.suggestions {
        if let Some(script) = suggestion.strip_suffix(" &") {
            let mut started = Background::start(session.command(script).stderr(Stdio::piped()));
            let mut stderr = BufReader::new(started.child.stderr.take().unwrap()).lines();
            assert!(stderr.next_line().await.unwrap().unwrap().starts_with("Watching "));
            watch = Some(started);
        } else {
            assert_ne!(session.run(suggestion).await, "", "{suggestion}");
        }
    }
    let mut watch = watch.unwrap();
    for delta in ["  enter  c0001  Enterprise  write  ", "  enter  c0001  At risk  dependency  "] {
        let line = watch.line().await.unwrap();
        assert!(line.contains(delta), "{line}");
    }
    drop(watch);

    let stores = running_stack(dir.path()).unwrap();
    assert_eq!(interrupt(&mut session.dev).await, Some(0));
    for store in [stores.clickhouse, stores.mongodb, stores.redis] {
        let port = url::Url::parse(&store).unwrap().port().unwrap();
        assert!(TcpStream::connect(("127.0.0.1", port)).is_err(), "port {port} is still open");
    }

    let mut session = Session::start(dir.path()).await;
    assert_eq!(session.run("segmentd check 'At risk' c0001").await, "true\n");
    session.run("segmentd verify").await;
    assert_eq!(interrupt(&mut session.dev).await, Some(0));
}

#[tokio::test]
async fn what_is_lacking_is_named_with_its_remedy() {
    let dir = tempfile::tempdir().unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut without_python = dev(dir.path(), 0);
    without_python.env("SEGMENTD_PYTHON", dir.path().join("python"));
    let mut sql = segmentd();
    sql.args(["sql", "SELECT 1", "--dir"]).arg(dir.path());
    for (mut command, remedy) in [
        (dev(dir.path(), taken.local_addr().unwrap().port()), "choose another with --port\n"),
        (without_python, "install Python, or set SEGMENTD_PYTHON to an interpreter\n"),
        (sql, "start one with `segmentd dev`\n"),
    ] {
        let output = run(&mut command, b"").await;
        assert_eq!((output.code, &*output.stdout), (Some(1), ""));
        assert!(output.stderr.ends_with(remedy), "{}", output.stderr);
    }
}
