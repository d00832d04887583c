//! Checks one membership, and then follows the segment's deltas.
//!
//! ```sh
//! cargo run --example follow -- Enterprise c0001
//! ```

use std::env;
use std::error::Error;

use segmentd::client::Client;
use segmentd::proto::delta::Change;
use segmentd::proto::{CheckRequest, WatchRequest};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let (segment, contact_id) =
        env::args().nth(1).zip(env::args().nth(2)).ok_or("usage: follow SEGMENT CONTACT")?;
    let url = env::var("SEGMENTD_URL").unwrap_or("http://127.0.0.1:7433".to_owned());
    let mut client = Client::new(&url, "default")?;
    if let Ok(token) = env::var("SEGMENTD_TOKEN") {
        client = client.with_token(&token)?;
    }

    // The watch comes first, so that no change can fall between it and the check.
    let request = WatchRequest { segments: vec![segment.clone()], ..Default::default() };
    let mut watch = client.watch(request).await?;
    let start = watch.next().await?.ok_or("the segment has been deleted")?;

    let request = CheckRequest {
        workspace: client.workspace(),
        segment,
        contact_id: contact_id.clone(),
        at_least_revision: start.revision,
        ..Default::default()
    };
    let is_member = client.memberships().check(request).await?.into_inner().is_member;
    println!("{contact_id} is {}", if is_member { "a member" } else { "not a member" });

    // This reconnects and resumes by itself. It ends when the segment is deleted.
    while let Some(message) = watch.next().await? {
        for delta in &message.deltas {
            let verb = if delta.change() == Change::Enter { "entered" } else { "left" };
            println!("{} {verb}", delta.contact_id);
        }
    }
    Ok(())
}
