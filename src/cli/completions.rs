//! `segmentd completions`.

use std::io::Write;

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;

pub const EXAMPLES: &str = "\
Examples:
  segmentd completions bash > ~/.local/share/bash-completion/completions/segmentd
  segmentd completions zsh > ~/.zfunc/_segmentd
  segmentd completions fish > ~/.config/fish/completions/segmentd.fish";

#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        // The generator panics if it cannot write, as on a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Cli::command(), "segmentd", &mut script);
        Ok(std::io::stdout().write_all(&script)?)
    }
}
