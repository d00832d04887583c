//! The gRPC API: thin handlers over the engine. Protobuf types go no further in than this.

mod contact_service;
pub mod convert;
mod membership_service;
mod request;
mod segment_service;
mod server;
mod status;
mod token;
mod trace;
mod workspace_service;

use std::pin::Pin;
use std::sync::Arc;

use futures::Stream;
use tonic::{Response, Status};

pub use self::server::{Server, ServerError};
use crate::engine::{Engine, Tenant};
use crate::model::Invalid;

type Reply<T> = Result<Response<T>, Status>;
type Streamed<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

/// Implements all four services.
#[derive(Clone)]
struct Api {
    engine: Arc<Engine>,
}

impl Api {
    async fn tenant(&self, workspace: &str) -> Result<Arc<Tenant>, Status> {
        if workspace.is_empty() {
            return Err(Invalid::new("workspace", "is required").into());
        }
        Ok(self.engine.workspace(workspace).await?)
    }

    /// The workspace and its revision, once that is at least `at_least_revision`.
    async fn tenant_at(
        &self,
        workspace: &str,
        at_least_revision: u64,
    ) -> Result<(Arc<Tenant>, u64), Status> {
        let tenant = self.tenant(workspace).await?;
        let revision = tenant.reach(at_least_revision).await?;
        Ok((tenant, revision))
    }
}

fn reply<T>(message: T) -> Reply<T> {
    Ok(Response::new(message))
}
