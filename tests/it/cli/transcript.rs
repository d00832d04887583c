//! Replays the files in `transcripts/`, which pair commands with all that they print.
//!
//! `$` starts a shell command, `@` moves the clock on, and `#` is a comment. Under a command come
//! its standard output, its standard error behind `!`, and its exit code unless that is 0.

use std::path::Path;

use regex_lite::Regex;
use tokio::process::Command;

use crate::harness::{Output, Service, run};

pub async fn replay(service: &Service, name: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/it/cli/transcripts").join(name);
    let path = path.with_extension("txt");
    let expected = std::fs::read_to_string(&path).unwrap();
    let mut actual = String::new();
    for line in expected.lines().filter(|line| line.starts_with(['$', '@', '#'])) {
        let follows_comment = actual.lines().last().is_none_or(|last| last.starts_with('#'));
        actual += &format!("{}{line}\n", if follows_comment { "" } else { "\n" });
        if let Some(script) = line.strip_prefix("$ ") {
            actual += &record(&run(&mut shell(&service.command(&[]), script), b"").await);
        } else if let Some(duration) = line.strip_prefix("@ ") {
            service.advance(duration).await;
        }
    }
    if actual != expected {
        let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name).with_extension("txt");
        std::fs::write(&copy, actual).unwrap();
        let diff = run(Command::new("diff").arg("-u").args([&path, &copy]), b"").await;
        panic!("the commands printed something else:\n{}", diff.stdout);
    }
}

/// A shell that runs `script` in the environment of `segmentd`, with that on its path.
pub fn shell(segmentd: &Command, script: &str) -> Command {
    let directory = Path::new(segmentd.as_std().get_program()).parent().unwrap();
    let path = format!("{}:{}", directory.display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).env("PATH", path).env("USER", "maria").kill_on_drop(true);
    for (name, value) in segmentd.as_std().get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    shell
}

/// Ids are random, and revisions depend on how the evaluator groups its work, so both are masked.
fn record(output: &Output) -> String {
    let mut text = output.stdout.clone();
    text.extend(output.stderr.lines().map(|line| format!("! {line}").trim_end().to_owned() + "\n"));
    if output.code != Some(0) {
        text += &format!("[exit {}]\n", output.code.unwrap());
    }
    let text = Regex::new("[0-9A-Z]{26}").unwrap().replace_all(&text, "x".repeat(26));
    Regex::new(r#"([Rr]evision"?[: ]+)\d+"#).unwrap().replace_all(&text, "${1}N").into_owned()
}
