//! Logs on standard error, and traces over OTLP.

use std::io::IsTerminal;

use anyhow::{Context, Result};
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::Level;
use tracing_subscriber::filter::{FilterExt, Targets, filter_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

pub struct Telemetry(Option<SdkTracerProvider>);

impl Telemetry {
    pub fn start(level: Level, otlp_endpoint: Option<&str>) -> Result<Self> {
        // Only this crate is heard, at any level: the drivers' spans and events hold queries and data.
        let own = |level| Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
        let logs = fmt::layer()
            .with_writer(std::io::stderr)
            .with_ansi(std::io::stderr().is_terminal())
            .with_target(false);
        let logs = logs.with_filter(own(level).and(filter_fn(|metadata| metadata.is_event())));

        let provider = otlp_endpoint.map(provider).transpose()?;
        let traces = provider.as_ref().map(|provider| {
            tracing_opentelemetry::layer()
                .with_tracer(provider.tracer("segmentd"))
                .with_filter(own(Level::INFO))
        });
        tracing_subscriber::registry().with(logs).with(traces).try_init()?;
        Ok(Self(provider))
    }

    /// Sends the spans that are still buffered.
    pub fn stop(self) {
        if let Some(Err(error)) =
            self.0.map(|provider| tokio::task::block_in_place(|| provider.shutdown()))
        {
            tracing::warn!(%error, "some spans were not exported");
        }
    }
}

fn provider(endpoint: &str) -> Result<SdkTracerProvider> {
    let exporter = SpanExporter::builder()
        .with_tonic()
        .with_endpoint(endpoint)
        .build()
        .context("cannot use the OTLP endpoint")?;
    let resource = Resource::builder().with_service_name("segmentd").build();
    Ok(SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource).build())
}
