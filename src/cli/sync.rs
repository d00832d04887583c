//! `segmentd sync`.

#[derive(clap::Args)]
pub struct Sync {}

impl Sync {
    pub async fn run(self, global: &super::Global) -> anyhow::Result<()> {
        anyhow::bail!("{} cannot do this yet", global.client()?.workspace())
    }
}
