//! The writer's local copy of the contacts.

use std::time::Duration;

use segmentd::proto::Wait;
use serde_json::json;
use tonic::Code;

use crate::harness::*;

const CACHED: &str = "segmentd_cached_contacts";
/// In the query that fetches contacts' records.
const READ_OF_CONTACTS: &str = "argMax(record";

async fn with_three_flushed(cache_mib: usize) -> Service {
    let service = Service::start_with(|config| {
        (config.cache_mib, config.cache_patience) = (cache_mib, Duration::ZERO);
    })
    .await;
    let contacts =
        json!({"ana": {"plan": "pro"}, "ben": {"plan": "pro"}, "cy": {"plan": "free", "seats": 1}});
    service.upsert(contacts).await;
    service.create("Big", "plan = 'pro' and seats > 5").await;
    service.settle().await;
    service
}

impl Service {
    async fn until_cached(&self, contacts: f64) {
        eventually(async || (self.metric(CACHED).await == contacts).then_some(())).await;
    }
}

#[tokio::test]
async fn once_updates_have_waited_for_clickhouse_they_need_it_no_more() {
    let service = with_three_flushed(1).await;
    assert_eq!(service.metric(CACHED).await, 0.0);
    service.upsert(json!({"cy": {"seats": 9}})).await;
    service.settle().await;
    service.until_cached(3.0).await;
    service.delete_contacts(&["ben"]).await;
    service.until_cached(2.0).await;

    service.clickhouse.set_cut(true);
    service
        .upsert_only(json!({"ana": {"seats": 9}, "ben": {"seats": 9}, "cy": {"plan": "pro"}}))
        .await;
    assert_eq!(service.export("Big", None).await.unwrap(), ["ana", "cy"]);
    service.clickhouse.set_cut(false);
}

#[tokio::test]
async fn with_no_room_updates_go_on_reading_clickhouse() {
    let service = with_three_flushed(0).await;
    service.upsert(json!({"cy": {"seats": 9}})).await;
    service.settle().await;
    service.clickhouse.set_cut(true);
    let refusal = service.try_upsert(json!({"cy": {"seats": 1}}), Wait::Unspecified).await;
    assert_eq!(refusal.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn a_write_that_is_flushed_while_the_copy_is_read_outranks_it() {
    let service = with_three_flushed(1).await;
    // The copy is read by a range of ordinals, and single contacts by a list.
    let copying = service.clickhouse.hold_next("PREWHERE ordinal BETWEEN");
    service.upsert(json!({"cy": {"seats": 9}})).await;
    copying.reached().await;
    service.upsert(json!({"ana": {"plan": "free"}})).await;
    service.settle().await;
    drop(copying);
    service.until_cached(3.0).await;

    let _never_asked = service.clickhouse.hold_all(READ_OF_CONTACTS);
    service.upsert(json!({"ana": {"seats": 9}, "ben": {"seats": 9}})).await;
    assert_eq!(service.members("Big").await, ["ben"]);
}

#[tokio::test]
async fn a_replica_that_has_stopped_writing_does_not_go_by_its_copy() {
    let service = with_three_flushed(1).await;
    service.upsert(json!({"cy": {"seats": 9}})).await;
    service.settle().await;
    service.until_cached(3.0).await;

    // Another writer comes and goes.
    let stores = segmentd::store::Stores::open(&service.stores).await.unwrap();
    let table = service.contacts_table().await;
    let workspace = service.inside(|tenant| async move { tenant.id() }).await;
    service.execute(&format!("TRUNCATE TABLE {table}")).await;
    assert_eq!(service.contact("ana").await.unwrap()["plan"], "pro");
    stores.mongo.claim(workspace).await.unwrap();
    eventually(async || service.contact("ana").await.err()).await;
}
