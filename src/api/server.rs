//! Puts the services, health, reflection and metrics on their sockets.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::server::NamedService;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::Api;
use super::trace::Traced;
use crate::engine::{Engine, Error};
use crate::model::{Settings, limits};
use crate::proto;
use crate::proto::contact_service_server::ContactServiceServer;
use crate::proto::membership_service_server::MembershipServiceServer;
use crate::proto::segment_service_server::SegmentServiceServer;
use crate::proto::workspace_service_server::WorkspaceServiceServer;

/// The workspace that a new installation starts with.
const FIRST_WORKSPACE: &str = "default";
/// Finds a watcher that has gone without a word.
const KEEPALIVE: Duration = Duration::from_secs(30);
const CONNECTION_PATIENCE: Duration = Duration::from_secs(3);

/// The empty name stands for the server as a whole.
const SERVICES: [&str; 5] = [
    "",
    WorkspaceServiceServer::<Api>::NAME,
    ContactServiceServer::<Api>::NAME,
    SegmentServiceServer::<Api>::NAME,
    MembershipServiceServer::<Api>::NAME,
];

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Engine(#[from] Error),
    #[error(transparent)]
    Reflection(#[from] tonic_reflection::server::Error),
}

pub struct Server {
    engine: Arc<Engine>,
    health: HealthReporter,
    stopping: CancellationToken,
    listeners: TaskTracker,
}

impl Server {
    pub async fn start(
        engine: Arc<Engine>,
        grpc: TcpListener,
        metrics: Option<TcpListener>,
    ) -> Result<Self, ServerError> {
        if engine.workspaces("", 1).await?.is_empty() {
            match engine.create_workspace(FIRST_WORKSPACE, Settings::default()).await {
                // Another replica was quicker.
                Ok(_) | Err(Error::AlreadyExists { .. } | Error::HeldElsewhere) => {}
                Err(error) => return Err(error.into()),
            }
        }

        let (health, health_service) = tonic_health::server::health_reporter();
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(proto::DESCRIPTOR)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let (api, limit) = (Api { engine: engine.clone() }, limits::MESSAGE_BYTES);
        let router = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE))
            .layer(tower::layer::layer_fn(Traced))
            .add_service(health_service)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?)
            .add_service(WorkspaceServiceServer::new(api.clone()).max_decoding_message_size(limit))
            .add_service(ContactServiceServer::new(api.clone()).max_decoding_message_size(limit))
            .add_service(SegmentServiceServer::new(api.clone()).max_decoding_message_size(limit))
            .add_service(MembershipServiceServer::new(api).max_decoding_message_size(limit));

        let server = Self {
            engine,
            health,
            stopping: CancellationToken::new(),
            listeners: TaskTracker::new(),
        };
        server.report(ServingStatus::Serving).await;
        let incoming = TcpIncoming::from(grpc).with_nodelay(Some(true));
        server.listen(
            router
                .serve_with_incoming_shutdown(incoming, server.stopping.clone().cancelled_owned()),
        );
        if let Some(listener) = metrics {
            let routes = axum::Router::new()
                .route("/metrics", axum::routing::get(render_metrics))
                .with_state(server.engine.clone());
            server.listen(
                axum::serve(listener, routes)
                    .with_graceful_shutdown(server.stopping.clone().cancelled_owned())
                    .into_future(),
            );
        }
        Ok(server)
    }

    fn listen<E: std::fmt::Display>(
        &self,
        serving: impl Future<Output = Result<(), E>> + Send + 'static,
    ) {
        self.listeners.spawn(async {
            if let Err(error) = serving.await {
                tracing::error!(%error, "a listener failed");
            }
        });
    }

    async fn report(&self, status: ServingStatus) {
        for service in SERVICES {
            self.health.set_service_status(service, status).await;
        }
    }

    /// Takes no more calls, flushes, and ends open streams with `UNAVAILABLE`.
    pub async fn stop(self) {
        self.report(ServingStatus::NotServing).await;
        self.stopping.cancel();
        self.engine.stop().await;
        self.listeners.close();
        let _ = tokio::time::timeout(CONNECTION_PATIENCE, self.listeners.wait()).await;
    }
}

async fn render_metrics(State(engine): State<Arc<Engine>>) -> impl axum::response::IntoResponse {
    let content_type =
        (http::header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8");
    ([content_type], engine.metrics().await.render())
}
