//! Importing into a segment.

use segmentd::proto::FieldType;

use crate::harness::Service;

const REPLACE: &[&str] = &["--segment", "Guests", "--mode", "replace"];

#[tokio::test]
async fn a_replace_emits_only_the_difference_in_one_revision() {
    let service = Service::start().await;
    let append = ["--segment", "Guests", "--mode", "append"];
    service.import_contacts("id\nana\n", &append).await.succeeded().printed("New segment");
    service.import_contacts("id\nben\n", &append).await.succeeded();
    service
        .import_contacts("id\nben\ncy\n", REPLACE)
        .await
        .succeeded()
        .printed("1 entered, 1 left");
    service
        .import_contacts("id\nben\ncy\n", REPLACE)
        .await
        .succeeded()
        .printed("0 entered, 0 left");

    assert_eq!(service.members("Guests").await, ["ben", "cy"]);
    let deltas = service.deltas("Guests").await;
    assert_eq!(deltas.len(), 4);
    assert_eq!(deltas[2].revision, deltas[3].revision);
}

#[tokio::test]
async fn a_refused_row_does_not_cost_a_member_unless_asked() {
    let service = Service::start().await;
    service.add_field("seats", FieldType::Number).await;
    service.import_contacts("id\nana\nben\n", REPLACE).await.succeeded();
    let file = "id,seats\nana,1\nben,many\n";
    service
        .import_contacts(file, REPLACE)
        .await
        .failed()
        .said("not replaced")
        .said("--replace-anyway");
    assert_eq!(service.members("Guests").await, ["ana", "ben"]);
    service.import_contacts(file, &[REPLACE, &["--replace-anyway"]].concat()).await.failed();
    assert_eq!(service.members("Guests").await, ["ana"]);
}

#[tokio::test]
async fn a_segment_that_takes_no_members_is_refused_before_any_write() {
    let service = Service::start().await;
    service.create("Guests", "").await;
    service.run(&["segment", "archive", "Guests"]).await;
    service.import_contacts("id\nana\n", REPLACE).await.failed().said("takes no members");
    assert!(service.contact("ana").await.is_err());
}
