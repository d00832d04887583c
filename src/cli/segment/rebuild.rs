//! `segment rebuild`.

use anyhow::{Result, bail};
use clap::Args;

use crate::cli::output::{printable, quoted};
use crate::cli::wait::{Waiting, warn_of};
use crate::cli::wire::{Word, non_empty};
use crate::cli::{Global, run};
use crate::proto::run::State;
use crate::proto::{RebuildRequest, Run};

#[derive(Args)]
pub struct Rebuild {
    /// The segments' names or ids
    #[arg(value_name = "NAME", required_unless_present = "all")]
    names: Vec<String>,
    /// Every active, stored segment that has a rule
    #[arg(long, conflicts_with = "names")]
    all: bool,
    #[command(flatten)]
    waiting: Waiting,
}

impl Rebuild {
    pub async fn run(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = RebuildRequest {
            workspace: client.workspace(),
            segments: self.names,
            all: self.all,
            ..Default::default()
        };
        let response = client.segments().rebuild(request).await?.into_inner();
        let mut runs = response.runs;
        if self.waiting.is_declined() {
            return run::print_all(global, &runs);
        }
        let mut behind = self.waiting.outstanding(&client, response.revision).await?;
        for run in &mut runs {
            *run = run::get(&client, &run.id).await?;
        }
        // A run with an error gets a line of its own below.
        behind.retain(|segment| {
            !runs.iter().any(|run| run.segment_id == segment.id && !run.error.is_empty())
        });
        warn_of(&behind);
        run::print_all(global, &runs)?;
        let problems: Vec<_> = runs.iter().filter_map(problem).collect();
        if !problems.is_empty() {
            bail!("{}", problems.join("\n       "));
        }
        Ok(())
    }
}

fn problem(run: &Run) -> Option<String> {
    let outcome = match (run.state(), non_empty(&run.error)) {
        (State::Succeeded, _) => return None,
        (State::Cancelled, _) => "was cancelled".to_owned(),
        (_, Some(error)) => format!("failed: {}", printable(error)),
        (state, None) => format!("is still {}", state.word()),
    };
    Some(format!("the rebuild of {} {outcome}", quoted(&run.segment_name)))
}
