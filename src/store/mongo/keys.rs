//! API keys, found by the hashes of their secrets.

use futures::TryStreamExt;
use mongodb::bson::{Bson, Document, doc};

use super::collections::API_KEYS;
use super::{Mongo, state_of, to_bson};
use crate::model::{ApiKey, KeyId, Time, TokenHash};
use crate::store::StoreError;

impl Mongo {
    pub async fn create_key(&self, key: &ApiKey, hash: TokenHash) -> Result<(), StoreError> {
        let document =
            doc! { "_id": key.id.to_string(), "hash": hex::encode(hash.0), "state": to_bson(key)? };
        self.timely(self.collection(API_KEYS).insert_one(document)).await.map(drop)
    }

    pub async fn key(&self, id: KeyId) -> Result<Option<ApiKey>, StoreError> {
        self.state(API_KEYS, doc! { "_id": id.to_string() }).await
    }

    /// Those of the keys with these hashes that have not been revoked.
    pub async fn keys_by_hash(
        &self,
        hashes: &[TokenHash],
    ) -> Result<Vec<(TokenHash, ApiKey)>, StoreError> {
        let hashes: Vec<_> = hashes.iter().map(|hash| hex::encode(hash.0)).collect();
        let filter = doc! { "hash": { "$in": hashes }, "state.revoked_at": Bson::Null };
        let find = async { self.collection(API_KEYS).find(filter).await?.try_collect().await };
        let read = |document: Document| {
            let mut hash = TokenHash([0; 32]);
            hex::decode_to_slice(document.get_str("hash").unwrap_or_default(), &mut hash.0)
                .map_err(|_| StoreError::Unreadable("the hash of a key is damaged".into()))?;
            Ok((hash, state_of(document)?))
        };
        self.timely::<Vec<Document>>(find).await?.into_iter().map(read).collect()
    }

    /// Oldest first. With `within`, only keys that reach some of those workspaces and no others.
    pub async fn keys(
        &self,
        within: Option<&[&str]>,
        after: Option<KeyId>,
        limit: usize,
    ) -> Result<Vec<ApiKey>, StoreError> {
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        let mut filter = doc! { "_id": { "$gt": after } };
        if let Some(names) = within {
            let no_other = doc! { "$elemMatch": { "$nin": names } };
            filter.insert("state.workspaces", doc! { "$in": names, "$not": no_other });
        }
        self.states(API_KEYS, filter, doc! { "_id": 1 }, limit).await
    }

    pub async fn count_working_keys(&self, workspace: &str, now: Time) -> Result<u64, StoreError> {
        let working = doc! {
            "state.workspaces": workspace,
            "state.revoked_at": Bson::Null,
            "state.expires_at": { "$not": { "$lte": now.0 } },
        };
        self.timely(self.collection(API_KEYS).count_documents(working)).await
    }

    pub async fn revoke_key(&self, id: KeyId, now: Time) -> Result<(), StoreError> {
        let unrevoked = doc! { "_id": id.to_string(), "state.revoked_at": Bson::Null };
        let revoke = doc! { "$set": { "state.revoked_at": now.0 } };
        self.timely(self.collection(API_KEYS).update_one(unrevoked, revoke)).await.map(drop)
    }

    /// So that no key to a workspace opens the next one of that name.
    pub async fn withdraw_keys_from(&self, workspace: &str) -> Result<(), StoreError> {
        let its = doc! { "state.workspaces": workspace };
        let keys = self.collection(API_KEYS);
        self.timely(keys.update_many(its.clone(), doc! { "$pull": its })).await.map(drop)
    }
}
