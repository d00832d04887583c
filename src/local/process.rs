//! Children that end when this process does, however it ends.
//!
//! Each is a small shell script that reads a pipe whose other end only we hold. The kernel closes
//! that end when we die, so this needs no signal handler, is the same on Linux and macOS, and does
//! not depend on which thread started the child.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeWriter};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// How long a store may take to stop before it is killed.
pub const STOP_GRACE: Duration = Duration::from_secs(20);

/// Arguments: the grace in seconds, then the command. The last line ends the watcher too.
const SUPERVISOR: &str = r#"
grace=$1; shift
exec 3<&0
"$@" </dev/null 2>&1 3<&- &
store=$!
{ read -r _ <&3; kill -s TERM "$store"; sleep "$grace"; kill -s KILL -- "-$$"; } &
wait "$store"
echo "exited with status $?"
kill -s KILL -- "-$$"
"#;

const JANITOR: &str = r#"cat >/dev/null; rm -rf -- "$1""#;

/// A command that is stopped, gracefully if it allows, when this is dropped.
pub struct Supervised {
    supervisor: Child,
}

impl Supervised {
    /// A command to give arguments, variables and a directory to, and then to [`Self::spawn`].
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = shell(SUPERVISOR, "segmentd-supervisor");
        command.arg(STOP_GRACE.as_secs().to_string()).arg(program);
        command
    }

    pub fn spawn(mut command: Command, log: File, janitor: Option<&Janitor>) -> io::Result<Self> {
        let tether = match janitor.and_then(|janitor| janitor.tether.as_ref()) {
            Some(tether) => tether.try_clone()?.into(),
            None => Stdio::null(),
        };
        let supervisor = command.stdin(Stdio::piped()).stdout(log).stderr(tether).spawn()?;
        Ok(Self { supervisor })
    }

    pub fn process_group(&self) -> u32 {
        self.supervisor.id()
    }

    pub fn has_exited(&mut self) -> bool {
        !matches!(self.supervisor.try_wait(), Ok(None))
    }

    /// Returns at once; dropping waits.
    pub fn ask_to_stop(&mut self) {
        drop(self.supervisor.stdin.take());
    }
}

impl Drop for Supervised {
    fn drop(&mut self) {
        self.ask_to_stop();
        let _ = self.supervisor.wait();
    }
}

/// Removes a directory once this value and every command spawned with it are gone.
pub struct Janitor {
    process: Child,
    /// The janitor waits for every copy of this to close; each supervisor holds one.
    tether: Option<PipeWriter>,
}

impl Janitor {
    pub fn spawn(dir: &Path) -> io::Result<Self> {
        let (reader, tether) = io::pipe()?;
        let process = shell(JANITOR, "segmentd-janitor")
            .arg(dir)
            .stdin(reader)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Self { process, tether: Some(tether) })
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        drop(self.tether.take());
        let _ = self.process.wait();
    }
}

/// In a process group of its own, so that Ctrl-C reaches only us and we choose what stops first.
fn shell(script: &str, name: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", script, name]).process_group(0);
    command
}
