//! Secrets, given inline or by reference.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::Deserialize;

const FILE_BYTES: u64 = 16 << 10;

/// It has neither `Debug` nor `Display`, so it cannot end up in a log.
#[derive(Clone, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = r#"expected "text", { env = "NAME" } or { file = "PATH" }"#
)]
pub enum Secret {
    Inline(String),
    Env { env: String },
    File { file: PathBuf },
}

impl Secret {
    /// Makes a relative path relative to `directory`.
    pub(super) fn anchor(&mut self, directory: &Path) {
        if let Secret::File { file } = self {
            *file = directory.join(&file);
        }
    }

    /// A file is read anew each time, so a token can be replaced while the job runs. The error
    /// names the setting and not the variable or the path, where a secret may have been pasted.
    pub fn reveal(&self, setting: &str) -> Result<String, String> {
        let text = match self {
            Secret::Inline(text) => text.clone(),
            Secret::Env { env } => std::env::var(env)
                .map_err(|_| format!("the environment variable of {setting} is not set"))?,
            Secret::File { file } => File::open(file)
                .and_then(|file| std::io::read_to_string(file.take(FILE_BYTES)))
                .map_err(|error| format!("cannot read the file of {setting}: {}", error.kind()))?,
        };
        match text.trim() {
            "" => Err(format!("{setting} is empty")),
            text => Ok(text.to_owned()),
        }
    }
}
