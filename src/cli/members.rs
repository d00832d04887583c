//! `segmentd members`.

#[derive(clap::Args)]
pub struct Members {}

impl Members {
    pub async fn run(self, global: &super::Global) -> anyhow::Result<()> {
        anyhow::bail!("{} cannot do this yet", global.client()?.workspace())
    }
}
