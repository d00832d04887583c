//! ClickHouse: the engine as a Python library, behind the HTTP front in `clickhouse/front`.

use std::path::PathBuf;
use std::process::Command;

use super::error::LaunchError;
use super::install::{LINUX_AND_MACOS, Wheel, require_platform};
use super::process::Supervised;
use super::python::Python;
use super::server::{Probe, Program, Site, Store};
use super::{Progress, files};

pub const STORE: Store =
    Store { name: "ClickHouse", url_variable: "SEGMENTD_CLICKHOUSE_URL", install };

const WHEEL: Wheel = Wheel {
    title: "ClickHouse 26.11",
    package: "chdb-core",
    version: "26.11.1",
    download_megabytes: if cfg!(target_os = "macos") { 120 } else { 180 },
    sha256: &[
        "e24887b441f980f31b62d72b9894901ec756335af5ff7191ab17de368e57ff16", // Linux x86_64
        "f7392dffe9ac1ffabd8aa5451cbbafa9fd426872340b588bfd71a78605a9c7f9", // Linux arm64
        "d1da1f019a3f2785c688daea321b7c11ceb1160760b1566c0a36bce5ef41fe75", // macOS x86_64
        "ba0a0575bc303b948e5b90a1ec1f1ae826cc1a96ea3c69f1a1f49882863816f6", // macOS arm64
    ],
};

macro_rules! front_files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../clickhouse/front/", $name)))),*]
    };
}

const FRONT: &[(&str, &str)] = front_files![
    "__init__.py",
    "__main__.py",
    "connection.py",
    "disconnects.py",
    "engine.py",
    "errors.py",
    "formats.py",
    "options.py",
    "query.py",
    "request.py",
    "response.py",
    "server.py",
    "statement.py",
    "uploads.py",
];

fn install(progress: Progress) -> Result<Box<dyn Program>, LaunchError> {
    require_platform(&STORE, LINUX_AND_MACOS)?;
    let python = Python::find()?;
    Ok(Box::new(ClickHouse { python, engine: WHEEL.install(&STORE, progress)? }))
}

struct ClickHouse {
    python: Python,
    engine: PathBuf,
}

impl Program for ClickHouse {
    fn command(&self, site: &Site) -> Result<Command, LaunchError> {
        let front = site.dir.join("front");
        files::create_private_dir(&front)?;
        for (name, source) in FRONT {
            files::write_private(&front.join(name), source)?;
        }

        let mut command = Supervised::command(&self.python.executable);
        command
            // No site packages: the engine would import pyarrow if it found it.
            .args(["-S", "-B", "-m", "front", &site.port.to_string()])
            .env("PYTHONPATH", &self.engine)
            .env_remove("PYTHONSAFEPATH")
            .env("FRONT_PASSWORD", &site.password)
            // As in ClickHouse's own image, so that results do not depend on this machine's zone.
            .env("TZ", "UTC");
        Ok(command)
    }

    fn url(&self, site: &Site) -> String {
        format!("http://default:{}@127.0.0.1:{}", site.password, site.port)
    }

    fn probe<'a>(&self, site: &'a Site) -> Probe<'a> {
        let client = clickhouse::Client::default()
            .with_url(format!("http://127.0.0.1:{}", site.port))
            .with_password(&site.password);
        Box::pin(async move { Ok(client.query_raw("SELECT 1").execute().await?) })
    }
}
