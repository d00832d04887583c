//! The seeded data as CSV, for the importer and for ClickHouse alike.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use jiff::Timestamp;
use jiff::tz::Offset;

use super::Dataset;
use super::contacts::{self, Field, Kind};
use super::events::{self, CATEGORIES};

const BUFFER_BYTES: usize = 1 << 20;

pub fn write_contacts(path: &Path, dataset: Dataset) -> Result<()> {
    let mut file = BufWriter::with_capacity(BUFFER_BYTES, File::create(path)?);
    writeln!(file, "id,{}", Field::ALL.map(Field::name).join(","))?;
    for contact in 0..dataset.contacts {
        write!(file, "{}", contacts::id(contact))?;
        for (field, code) in Field::ALL.into_iter().zip(contacts::seeded(dataset.seed, contact)) {
            match field.kind() {
                Kind::Tags => write!(file, ",\"{}\"", field.text(code))?,
                _ => write!(file, ",{}", field.text(code))?,
            }
        }
        writeln!(file)?;
    }
    finish(file)
}

pub fn write_events(path: &Path, dataset: Dataset) -> Result<()> {
    let mut file = BufWriter::with_capacity(BUFFER_BYTES, File::create(path)?);
    writeln!(file, "contact_id,event,time,amount,category")?;
    for (event, time) in events::history(dataset) {
        let time = Offset::UTC.to_datetime(Timestamp::from_second(time.into())?);
        let (id, name) = (contacts::id(event.contact), event.action.name());
        let category = CATEGORIES[usize::from(event.category)];
        writeln!(file, "{id},{name},{time},{},{category}", event.amount)?;
    }
    finish(file)
}

/// Syncs now, so that the kernel does not write the file out during a measure.
fn finish(file: BufWriter<File>) -> Result<()> {
    Ok(file.into_inner()?.sync_all()?)
}
