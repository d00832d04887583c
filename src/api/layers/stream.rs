//! A streamed response outlives the layers' futures, so whatever they do for it rides on its body.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::future::BoxFuture;
use http::HeaderMap;
use http_body::Frame;
use http_body_util::BodyExt;
use tonic::body::Body;
use tonic::{Code, Status};

use super::Response;

/// Among a response's headers, this means that the call failed before any message.
pub fn code_in(headers: &HeaderMap) -> Option<Code> {
    headers.get(Status::GRPC_STATUS).map(|code| Code::from_bytes(code.as_bytes()))
}

/// Tells `report` how the stream ended, unless the caller left first.
pub fn on_end(response: Response, mut report: impl FnMut(Code) + Send + 'static) -> Response {
    let inspect = move |frame: Frame<Bytes>| {
        frame.trailers_ref().and_then(code_in).into_iter().for_each(&mut report);
        frame
    };
    response.map(|body| Body::new(body.map_frame(inspect)))
}

/// Cuts the stream off with the status that `ending` gives, if it lasts that long. Whatever
/// `ending` owns lives as long as the stream.
pub fn until(
    response: Response,
    ending: impl Future<Output = Status> + Send + 'static,
) -> Response {
    if code_in(response.headers()).is_some() {
        return response;
    }
    response.map(|body| Body::new(Until(Some((body, Box::pin(ending))))))
}

struct Until(Option<(Body, BoxFuture<'static, Status>)>);

impl http_body::Body for Until {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some((body, ending)) = &mut self.0 else { return Poll::Ready(None) };
        let status = match ending.as_mut().poll(context) {
            Poll::Ready(status) => status,
            Poll::Pending => match ready!(Pin::new(body).poll_frame(context)) {
                // Only a forwarded stream can break.
                Some(Err(_)) => crate::api::status::Refusal::WriterUnreachable.into(),
                frame => return Poll::Ready(frame),
            },
        };
        self.0 = None;
        let mut trailers = HeaderMap::new();
        Poll::Ready(Some(status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }
}
