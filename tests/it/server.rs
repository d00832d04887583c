//! What generic tools see: health, reflection, metrics and traces.

use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1::Span;
use segmentd::proto::UpsertContactsRequest;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tonic::transport::Channel;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::harness::*;

#[tokio::test]
async fn every_service_that_reflection_lists_is_healthy() {
    let service = Service::start().await;
    let channel = Channel::from_shared(service.url.clone()).unwrap().connect_lazy();

    let request = ServerReflectionRequest {
        message_request: Some(MessageRequest::ListServices(String::new())),
        ..Default::default()
    };
    let answers = ServerReflectionClient::new(channel.clone())
        .server_reflection_info(futures::stream::iter([request]))
        .await;
    let answer = answers.unwrap().into_inner().message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = answer else { panic!("{answer:?}") };

    let ours: Vec<_> = list
        .service
        .into_iter()
        .map(|service| service.name)
        .filter(|name| name.starts_with("segmentd.v1."))
        .collect();
    assert_eq!(ours.len(), 4);
    for service in ours.into_iter().chain([String::new()]) {
        let health =
            HealthClient::new(channel.clone()).check(HealthCheckRequest { service }).await.unwrap();
        assert_eq!(health.into_inner().status(), ServingStatus::Serving);
    }
}

struct Collector(mpsc::UnboundedSender<Span>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        let scopes = request
            .into_inner()
            .resource_spans
            .into_iter()
            .flat_map(|resource| resource.scope_spans);
        scopes.flat_map(|scope| scope.spans).for_each(|span| self.0.send(span).unwrap());
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

#[tokio::test]
async fn serve_exports_metrics_and_continues_the_caller_s_trace() {
    let collector = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", collector.local_addr().unwrap());
    let (sender, mut received) = mpsc::unbounded_channel();
    let collecting =
        tonic::transport::Server::builder().add_service(TraceServiceServer::new(Collector(sender)));
    tokio::spawn(collecting.serve_with_incoming(TcpIncoming::from(collector)));
    let mut service = Service::start().await;
    service.stop().await;
    let metrics = TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap().to_string();
    let mut process =
        service.serve(&["--otlp-endpoint", &endpoint, "--metrics-listen", &metrics]).await;

    let contacts = updates(json!({"secret-id": {"plan": "secret-value"}}));
    let mut request = Request::new(UpsertContactsRequest {
        workspace: service.workspace(),
        contacts,
        ..Default::default()
    });
    let parent = format!("00-{}-{}-01", "ab".repeat(16), "cd".repeat(8));
    request.metadata_mut().insert("traceparent", parent.parse().unwrap());
    service.client.contacts().upsert_contacts(request).await.unwrap();
    service.create("S", "plan = 'secret-value'").await;

    let (mut scrape, mut page) = (TcpStream::connect(&metrics).await.unwrap(), String::new());
    scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
    scrape.read_to_string(&mut page).await.unwrap();
    assert!(
        page.contains(r#"segmentd_run_attempts_total{workspace="default",outcome="succeeded"} 1"#),
        "{page}"
    );

    // A clean stop sends the spans that are still buffered.
    let pid = rustix::process::Pid::from_raw(process.child.id().unwrap() as i32).unwrap();
    rustix::process::kill_process(pid, rustix::process::Signal::TERM).unwrap();
    assert!(process.child.wait().await.unwrap().success());
    let spans: Vec<_> = std::iter::from_fn(|| received.try_recv().ok()).collect();
    let mut ours: Vec<_> =
        spans.iter().filter(|span| span.trace_id == [0xab; 16]).map(|span| &*span.name).collect();
    ours.sort();
    assert_eq!(ours, ["commit", "mongodb.append", "segmentd.v1.ContactService/UpsertContacts"]);
    assert!(!format!("{spans:?}").contains("secret"));
}
