//! `segment rebuild`.

use anyhow::{Result, ensure};
use clap::Args;

use crate::cli::wait::{Waiting, warn_of};
use crate::cli::{Global, run};
use crate::proto::RebuildRequest;
use crate::proto::run::State;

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
        let failed: Vec<_> =
            runs.iter().filter_map(|run| Some((&run.segment_id, run::problem(run)?))).collect();
        behind.retain(|segment| !failed.iter().any(|(id, _)| **id == segment.id));
        warn_of(&behind);
        run::print_all(global, &runs)?;
        let problems: Vec<_> = failed.into_iter().map(|(_, problem)| problem).collect();
        ensure!(problems.is_empty(), "{}", problems.join("\n       "));
        let is_done = runs.iter().all(|run| run.state() == State::Succeeded);
        ensure!(is_done, "not every rebuild is done; `segmentd run list --open` lists them");
        Ok(())
    }
}
