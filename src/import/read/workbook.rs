//! One sheet of an xlsx workbook, streamed. The texts that its cells share stay in memory.

use anyhow::{Context, Result, bail, ensure};
use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx, XlsxCellReader};

use super::input::Seekable;
use super::row::{Row, Rows};
use crate::import::cell::{Cell, Form};
use crate::import::limits::WORKBOOK_BYTES;

const DAMAGED: &str = "the workbook is damaged";
/// A spreadsheet keeps 15 digits, and shows zeros for the rest.
const FIRST_INEXACT: f64 = 1e15;

pub struct Workbook {
    xlsx: Xlsx<Seekable>,
    pub sheet: String,
}

impl Workbook {
    pub fn open(
        mut file: Seekable,
        sheet: Option<&str>,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        check_archive(&mut file)?;
        let xlsx = Xlsx::new(file).context(DAMAGED)?;
        let sheets = || xlsx.sheets_metadata().iter().filter(|s| s.typ == SheetType::WorkSheet);
        let visible = || sheets().filter(|sheet| sheet.visible == SheetVisible::Visible);
        let names: Vec<_> = visible().map(|sheet| sheet.name.as_str()).collect();
        let chosen = match sheet {
            Some(name) => sheets()
                .find(|sheet| sheet.name.to_lowercase() == name.to_lowercase())
                .with_context(|| {
                format!("it has no sheet {name:?}; its sheets are {names:?}")
            })?,
            None => visible().next().context("it has no visible sheet")?,
        };
        if let (None, [first, others @ ..]) = (sheet, names.as_slice())
            && !others.is_empty()
        {
            warnings.push(format!(
                "only the sheet {first:?} is read; --sheet chooses one of {others:?}"
            ));
        }
        let sheet = chosen.name.clone();
        Ok(Self { xlsx, sheet })
    }

    pub fn rows(&mut self) -> Result<impl Rows> {
        let mut cells = self.xlsx.worksheet_cells_reader(&self.sheet).context(DAMAGED)?;
        Ok(Sheet { next: cells.next_cell().context(DAMAGED)?, cells })
    }
}

fn check_archive(file: &mut Seekable) -> Result<()> {
    let mut archive = zip::ZipArchive::new(file).context(DAMAGED)?;
    let (mut held, mut has_sheets) = (0_u64, false);
    for index in 0..archive.len() {
        let part = archive.by_index_raw(index).context(DAMAGED)?;
        let name = part.name().to_lowercase();
        if name.contains("worksheets/") {
            has_sheets |= name.ends_with(".xml");
        } else if name.ends_with(".xml") {
            held = held.saturating_add(part.size());
        }
    }
    if !has_sheets {
        bail!("it is a zip archive but not an xlsx workbook; unpack it, or save it as xlsx or CSV");
    }
    let limit = WORKBOOK_BYTES >> 20;
    ensure!(held <= WORKBOOK_BYTES, "its texts take over {limit} MiB, the limit; save it as CSV");
    Ok(())
}

struct Sheet<'a> {
    cells: XlsxCellReader<'a, Seekable>,
    next: Option<calamine::Cell<DataRef<'a>>>,
}

impl Rows for Sheet<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        let Some((index, _)) = self.next.as_ref().map(calamine::Cell::get_position) else {
            return Ok(false);
        };
        row.start(u64::from(index) + 1);
        while let Some(cell) = self.next.take_if(|cell| cell.get_position().0 == index) {
            set(row, cell.get_position().1 as usize, cell.get_value())?;
            self.next = self.cells.next_cell().context(DAMAGED)?;
        }
        Ok(true)
    }
}

fn set(row: &mut Row, column: usize, value: &DataRef<'_>) -> Result<()> {
    let (form, text) = match value {
        DataRef::Empty => return Ok(()),
        DataRef::SharedString(text) => return row.set(column, Cell::plain(text)),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            return row.set(column, Cell::plain(text));
        }
        DataRef::Int(number) => (Form::Number, number.to_string()),
        DataRef::Float(number) if *number >= FIRST_INEXACT => {
            (Form::Number, format!("{number:E}").replace('E', "E+"))
        }
        DataRef::Float(number) => (Form::Number, number.to_string()),
        DataRef::Bool(flag) => (Form::Boolean, flag.to_string()),
        DataRef::DateTime(serial) => (Form::Plain, date_text(serial)),
        DataRef::Error(error) => (Form::Plain, error.to_string()),
    };
    row.set(column, Cell { form, text: &text })
}

fn date_text(serial: &ExcelDateTime) -> String {
    let days = serial.as_f64();
    // The last day that a spreadsheet can show is in the year 9999.
    if !(0.0..2_958_466.0).contains(&days) {
        return days.to_string();
    }
    if serial.is_duration() || days < 1.0 {
        let seconds = (days * 86_400.0).round() as u64;
        return format!("{:02}:{:02}:{:02}", seconds / 3_600, seconds / 60 % 60, seconds % 60);
    }
    let (year, month, day, hour, minute, second, milli) = serial.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    match (hour, minute, second, milli) {
        (0, 0, 0, 0) => date,
        (.., 0) => format!("{date} {hour:02}:{minute:02}:{second:02}"),
        _ => format!("{date} {hour:02}:{minute:02}:{second:02}.{milli:03}"),
    }
}
