//! Finds out who is calling, and ends a stream when its credential ends.

use std::sync::Arc;

use tower::ServiceExt;

use super::observe::Call;
use super::{Answer, Next, Step, stream};
use crate::api::credentials::{Authenticator, Credential};
use crate::api::rpcs::Shape;

pub struct Authenticated {
    pub call: Call,
    pub credential: Arc<Credential>,
}

pub struct Authenticate(pub Arc<Authenticator>);

impl<N: Next<Authenticated>> Step<N> for Authenticate {
    type Call = Call;

    async fn run(&self, call: Call, next: N) -> Answer {
        let (shape, credential) = (call.rpc.shape, self.0.identify(call.request.headers()).await?);
        if shape == Shape::Unary {
            return next.oneshot(Authenticated { call, credential }).await;
        }
        let mut ended = Box::pin(self.0.end_of(credential.clone()));
        tokio::select! {
            biased;
            status = &mut ended => Err(status),
            response = next.oneshot(Authenticated { call, credential }) => match shape {
                Shape::Download => Ok(stream::until(response?, ended)),
                _ => response,
            },
        }
    }
}
