//! `segmentd import`.

#[derive(clap::Args)]
pub struct Import {}

impl Import {
    pub async fn run(self, global: &super::Global) -> anyhow::Result<()> {
        anyhow::bail!("{} cannot do this yet", global.client()?.workspace())
    }
}
