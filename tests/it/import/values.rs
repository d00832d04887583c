//! Types, and the notations of their values.

use segmentd::proto::FieldType;
use serde_json::json;

use crate::harness::Service;

#[tokio::test]
async fn types_come_from_every_row() {
    let mut service = Service::start().await;
    service.use_new_workspace("berlin", "Europe/Berlin").await;
    let file = "\
id;Spent;Churn;Senior;Grade;Country;Ref;House;Born;Renewal;Seen;Paid At;Labels
ana;1.234,5;Yes;1;F;NO;007;12;31.01.1990;19970101;2026-01-15 09:30;1700000000;\"tea; cake\"
ben;n/a;no;0;F;NO;12;14a;01.02.1985;20261231;2026-07-01;1700000000123;tea
";
    let output = service.import_contacts(file, &[]).await.succeeded();
    output.said(r#""n/a" on line 3"#).said(r#""14a" on line 3 is not a number"#);
    let expected = json!({
        "spent": 1234.5, "churn": true, "senior": 1, "grade": "F", "country": "NO", "ref": "007",
        "house": "12", "born": "1990-01-31", "renewal": "1997-01-01", "seen": "2026-01-15T08:30:00Z",
        "paid_at": "2023-11-14T22:13:20Z", "labels": ["tea", "cake"],
    });
    assert_eq!(service.imported("ana").await, expected);
    let ben = service.imported("ben").await;
    assert_eq!((&ben["spent"], &ben["born"]), (&json!(null), &json!("1985-02-01")));
    assert_eq!(ben["seen"], "2026-06-30T22:00:00Z");
    assert_eq!(ben["paid_at"], "2023-11-14T22:13:20.123Z");
}

#[tokio::test]
async fn numbers_that_may_be_dates_are_pointed_out() {
    let service = Service::start().await;
    let output = service.import_contacts("id,renewal,paid\nana,45306,1700000000\n", &[]).await;
    output.succeeded().said("--type renewal=date").said("--type paid=timestamp");
    assert_eq!(service.imported("ana").await, json!({ "renewal": 45306, "paid": 1700000000 }));
}

#[tokio::test]
async fn a_placeholder_is_no_id_and_an_empty_guard_is_blank() {
    let service = Service::start().await;
    let file = "id,zip\nana,=\"01234\"\nana,=\"\"\nNULL,1\n#N/A,2\n";
    service
        .import_contacts(file, &[])
        .await
        .failed()
        .said("line 4: has no id")
        .printed("2 refused");
    assert_eq!(service.imported("ana").await, json!({ "zip": "01234" }));
}

#[tokio::test]
async fn a_registered_type_wins() {
    let service = Service::start().await;
    service.add_field("code", FieldType::Text).await;
    service.add_field("due", FieldType::Date).await;
    service.add_field("seats", FieldType::Number).await;
    let file = "id,code,due,seats\nana,1.50,45306,007\nben,2,2026-01-01 09:30,1\ncy,3,,many\n";
    service.import_contacts(file, &[]).await.failed().said("line 3: due").said("line 4: seats");
    assert_eq!(
        service.imported("ana").await,
        json!({ "code": "1.50", "due": "2024-01-15", "seats": 7 })
    );
    service
        .import_contacts(file, &["--type", "code=number"])
        .await
        .failed()
        .said("registered as text");
}

#[tokio::test]
async fn day_and_month_are_asked_about() {
    let service = Service::start().await;
    let file = "id,due\nana,01/02/2026\n";
    service
        .import_contacts(file, &[])
        .await
        .failed()
        .said(r#""01/02/2026" on line 2"#)
        .said("--date-order");
    let mixed = "id,due\nana,13/02/2026\nben,02/13/2026\n";
    service.import_contacts(mixed, &[]).await.failed().said("mixes orders");
    assert!(service.custom_fields().await.is_empty());

    for (order, day) in [("dmy", "2026-02-01"), ("mdy", "2026-01-02")] {
        service.import_contacts(file, &["--date-order", order]).await.succeeded();
        assert_eq!(service.imported("ana").await["due"], day);
    }
    service.import_contacts("id,due,paid\nana,03/04/2026,31/12/2025\n", &[]).await.succeeded();
    assert_eq!(service.imported("ana").await["due"], "2026-04-03");
}

#[tokio::test]
async fn a_mark_before_three_digits_is_never_read_silently() {
    let service = Service::start().await;
    let file = "id;spent\nana;1.234\n";
    service.import_contacts(file, &[]).await.failed().said("--decimal");
    service.import_contacts(file, &["--decimal", "comma"]).await.succeeded();
    assert_eq!(service.imported("ana").await["spent"], 1234);
    service.import_contacts("id;spent;rate\nana;2.345;0.5\n", &[]).await.succeeded();
    assert_eq!(service.imported("ana").await["spent"], 2.345);
    service
        .import_contacts("id,spent\nana,\"3,456\"\n", &[])
        .await
        .succeeded()
        .said("--decimal comma");
    assert_eq!(service.imported("ana").await["spent"], 3456);
}

#[tokio::test]
async fn a_shop_export_loses_its_apostrophes_and_blanks_erase_nothing() {
    let service = Service::start().await;
    let file = "\
Customer ID,Last Name,Zip,Phone,Tags,Total Spent
'00731,'t Veld,'01234,'+12025550101,\"vip, wholesale\",\"$1,200.50\"
'00731,,'K1A 0B1,,,
";
    service.import_contacts(file, &[]).await.succeeded().printed("1 created, 0 updated, 1 merged");
    let expected = json!({
        "last_name": "'t Veld", "zip": "K1A 0B1", "phone": "+12025550101",
        "tags": ["vip", "wholesale"], "total_spent": 1200.5,
    });
    assert_eq!(service.imported("00731").await, expected);

    service.import_contacts("id,zip,tags\n00731,,\n", &["--blanks-unset"]).await.succeeded();
    let left = json!({ "last_name": "'t Veld", "phone": "+12025550101", "total_spent": 1200.5 });
    assert_eq!(service.imported("00731").await, left);
}

#[tokio::test]
async fn a_newsletter_export_has_quoted_tags() {
    let service = Service::start().await;
    let file =
        "Email Address,First Name,TAGS\nana@example.com, Ana ,\"\"\"Tea, green\"\",\"\"VIP\"\"\"\n";
    service.import_contacts(file, &[]).await.succeeded();
    let expected =
        json!({ "email": "ana@example.com", "first_name": "Ana", "tags": ["Tea, green", "VIP"] });
    assert_eq!(service.imported("ana@example.com").await, expected);
}
