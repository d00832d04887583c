//! A table of typed keys and values, both encoded with postcard.

use std::marker::PhantomData;
use std::ops::Bound;

use redb::{ReadableTable, ReadableTableMetadata, Table, TableDefinition, WriteTransaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{LedgerError, Result};

pub trait Row: Serialize + DeserializeOwned {}

impl<T: Serialize + DeserializeOwned> Row for T {}

/// Rows are in the order of their encoded keys.
pub struct Shelf<'t, K, V> {
    table: Table<'t, &'static [u8], &'static [u8]>,
    pub has_changed: bool,
    rows: PhantomData<(K, V)>,
}

impl<'t, K: Row, V: Row> Shelf<'t, K, V> {
    pub fn open(transaction: &'t WriteTransaction, name: &str) -> Result<Self> {
        let table =
            transaction.open_table(TableDefinition::new(name)).map_err(redb::Error::from)?;
        Ok(Self { table, has_changed: false, rows: PhantomData })
    }

    pub fn count(&self) -> Result<u64> {
        Ok(self.table.len()?)
    }

    pub fn get(&self, key: &K) -> Result<Option<V>> {
        let found = self.table.get(&*postcard::to_stdvec(key)?)?;
        Ok(found.map(|value| postcard::from_bytes(value.value())).transpose()?)
    }

    /// Up to `limit` rows, from behind `after` or else from the first.
    pub fn page(&self, after: Option<&K>, limit: usize) -> Result<Vec<(K, V)>> {
        let after = after.map(postcard::to_stdvec).transpose()?;
        let start = after.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let rows = self.table.range((start, Bound::Unbounded))?.take(limit).map(|row| {
            let (key, value) = row?;
            Ok((postcard::from_bytes(key.value())?, postcard::from_bytes(value.value())?))
        });
        rows.collect()
    }

    pub fn put(&mut self, key: &K, value: &V) -> Result<()> {
        self.has_changed = true;
        self.table.insert(&*postcard::to_stdvec(key)?, &*postcard::to_stdvec(value)?)?;
        Ok(())
    }

    pub fn remove(&mut self, key: &K) -> Result<()> {
        self.has_changed = true;
        self.table.remove(&*postcard::to_stdvec(key)?)?;
        Ok(())
    }
}

impl From<redb::StorageError> for LedgerError {
    fn from(error: redb::StorageError) -> Self {
        Self::Database(error.into())
    }
}
