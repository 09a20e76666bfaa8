//! Results, held once and shown as a table or as JSON.

use std::fmt;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::timeline::Moment;

/// The results of one workload.
#[derive(serde::Serialize)]
pub struct Section {
    workload: String,
    description: String,
    notes: Vec<String>,
    results: Vec<Row>,
    /// Rows of csdfs set against those of its peers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ratios: Vec<Row>,
    /// Prints each row as a column, which suits few rows of many figures.
    #[serde(skip)]
    transposed: bool,
}

/// The figures of one measurement. Every row of a section has the same names in the same order.
#[derive(Default)]
pub struct Row {
    figures: Vec<Figure>,
    /// With the name that they have in a legend.
    curves: Option<(String, Curves)>,
}

/// What the plots show of a measurement.
pub struct Curves {
    pub distribution: Vec<Point>,
    pub timeline: Vec<Moment>,
}

#[derive(serde::Serialize)]
pub struct Point {
    pub percentile: f64,
    pub latency_ns: u64,
}

#[derive(Clone)]
struct Figure {
    name: &'static str,
    cell: Cell,
    in_table: bool,
}

/// A value with its unit.
#[derive(Clone)]
pub enum Cell {
    Missing,
    Text(String),
    Flag(bool),
    Count(u64),
    Bytes(u64),
    Time(Duration),
    Number(f64),
    Ratio(f64),
    /// A part of one, shown as a percentage.
    Fraction(f64),
}

impl Section {
    pub(crate) fn new(workload: impl fmt::Display, description: String) -> Section {
        let workload = workload.to_string();
        let (notes, results, ratios) = Default::default();
        Section { workload, description, notes, results, ratios, transposed: false }
    }

    pub(crate) fn transposed(self) -> Section {
        Section { transposed: true, ..self }
    }

    pub(crate) fn push(&mut self, row: Row) {
        self.results.push(row);
    }

    pub(crate) fn push_ratios(&mut self, row: Row) {
        self.ratios.push(row);
    }

    /// Adds a line under the table, unless it is there already.
    pub(crate) fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// The lines of each table, the names first.
    fn grids(&self) -> impl Iterator<Item = Vec<Vec<String>>> {
        [&self.results, &self.ratios]
            .into_iter()
            .filter(|rows| !rows.is_empty())
            .map(|rows| self.grid(rows))
    }

    fn grid(&self, rows: &[Row]) -> Vec<Vec<String>> {
        let line = |row: &Row, text: fn(&Figure) -> String| -> Vec<String> {
            row.figures.iter().filter(|figure| figure.in_table).map(text).collect()
        };
        let names = rows.first().map(|row| line(row, |figure| figure.name.into()));
        let cells = rows.iter().map(|row| line(row, |figure| figure.cell.to_string()));
        let grid: Vec<_> = names.into_iter().chain(cells).collect();
        if !self.transposed {
            return grid;
        }
        let columns = 0..grid.first().map_or(0, Vec::len);
        columns.map(|column| grid.iter().map(|line| line[column].clone()).collect()).collect()
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}", self.workload, self.description)?;
        for (table, grid) in self.grids().enumerate() {
            if table > 0 {
                writeln!(f)?;
            }
            for line in &grid {
                for (column, text) in line.iter().enumerate() {
                    let width =
                        grid.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
                    if column == 0 {
                        write!(f, "  {text:<width$}")
                    } else {
                        write!(f, "  {text:>width$}")
                    }?;
                }
                writeln!(f)?;
            }
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "  * {note}"))
    }
}

impl Row {
    pub fn with(mut self, name: &'static str, cell: impl Into<Cell>) -> Row {
        self.figures.push(Figure { name, cell: cell.into(), in_table: true });
        self
    }

    /// What tells it from the other rows, so far as it has been made.
    pub fn label(&self) -> String {
        let parts = self.figures.iter().filter(|figure| figure.in_table);
        let parts = parts.filter_map(|Figure { name, cell, .. }| match cell {
            Cell::Text(text) => Some(text.clone()),
            Cell::Flag(_) | Cell::Missing => None,
            _ => Some(format!("{name} {cell}")),
        });
        parts.collect::<Vec<_>>().join(", ")
    }

    /// A row with only the figures that are named.
    pub fn only(&self, names: &[&str]) -> Row {
        let figures = self.figures.iter().filter(|figure| names.contains(&figure.name));
        Row { figures: figures.cloned().collect(), curves: None }
    }

    pub fn with_curves(self, curves: Curves) -> Row {
        Row { curves: Some((self.label(), curves)), ..self }
    }

    /// Adds a figure for which a terminal is too narrow.
    pub fn json_only(mut self, name: &'static str, cell: impl Into<Cell>) -> Row {
        self.figures.push(Figure { name, cell: cell.into(), in_table: false });
        self
    }
}

/// A key is the figure's name in snake case, with the unit of a time or a size appended.
impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for Figure { name, cell, .. } in &self.figures {
            let key = name.replace('/', " per ").replace([' ', '.'], "_");
            match cell {
                Cell::Missing => {}
                Cell::Text(text) => map.serialize_entry(&key, text)?,
                Cell::Flag(flag) => map.serialize_entry(&key, flag)?,
                Cell::Count(count) => map.serialize_entry(&key, count)?,
                Cell::Bytes(bytes) => map.serialize_entry(&(key + "_bytes"), bytes)?,
                Cell::Time(time) => {
                    map.serialize_entry(&(key + "_ns"), &(time.as_nanos() as u64))?
                }
                Cell::Number(value) | Cell::Ratio(value) | Cell::Fraction(value) => {
                    map.serialize_entry(&key, value)?
                }
            }
        }
        if let Some((_, Curves { distribution, timeline })) = &self.curves {
            map.serialize_entry("distribution", distribution)?;
            map.serialize_entry("timeline", timeline)?;
        }
        map.end()
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Cell::Missing => f.write_str("-"),
            Cell::Text(text) => f.write_str(text),
            Cell::Flag(flag) => f.write_str(if *flag { "yes" } else { "no" }),
            Cell::Number(value) => value.fmt(f),
            Cell::Count(count) => HumanCount(*count).fmt(f),
            Cell::Bytes(bytes) => HumanBytes(*bytes).fmt(f),
            Cell::Time(time) => match time.as_secs_f64() {
                secs @ ..1e-3 => write!(f, "{} µs", three_digits(secs * 1e6)),
                secs @ ..1.0 => write!(f, "{} ms", three_digits(secs * 1e3)),
                secs => write!(f, "{} s", three_digits(secs)),
            },
            Cell::Ratio(value) | Cell::Fraction(value) if !value.is_finite() => f.write_str("-"),
            Cell::Ratio(ratio @ 0.0005..0.1) => write!(f, "{ratio:.3}×"),
            Cell::Ratio(ratio) => write!(f, "{}×", three_digits(*ratio)),
            Cell::Fraction(part) => write!(f, "{:.2}%", part * 100.0),
        }
    }
}

fn three_digits(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}

impl From<&str> for Cell {
    fn from(text: &str) -> Cell {
        Cell::Text(text.into())
    }
}

impl From<bool> for Cell {
    fn from(flag: bool) -> Cell {
        Cell::Flag(flag)
    }
}

impl From<u64> for Cell {
    fn from(count: u64) -> Cell {
        Cell::Count(count)
    }
}

impl From<Duration> for Cell {
    fn from(time: Duration) -> Cell {
        Cell::Time(time)
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Cell {
        value.map_or(Cell::Missing, Into::into)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn section() -> Section {
        let mut section = Section::new("read", "an example".into());
        for (target, nanos, ratio) in [("a", 950, None), ("long", 12_340_000, Some(1.5))] {
            let row = Row::default().with("target", target).json_only("ops/s", 7);
            section.push(
                row.with("p99.9", Duration::from_nanos(nanos)).with("x", ratio.map(Cell::Ratio)),
            );
        }
        section.note("once");
        section.note("once");
        section
    }

    #[test]
    fn a_table_lines_up_either_way_round() {
        let lines =
            |section: Section| section.to_string().lines().skip(1).collect::<Vec<_>>().join("|");
        assert_eq!(
            lines(section()),
            "  target    p99.9      x|  a       0.95 µs      -|  long    12.3 ms  1.50×|  * once"
        );
        assert_eq!(
            lines(section().transposed()),
            "  target        a     long|  p99.9   0.95 µs  12.3 ms|  x             -    1.50×|  * once"
        );
    }

    #[test]
    fn json_keys_carry_their_unit() {
        let json = serde_json::to_value(section()).unwrap();
        let first = serde_json::json!({"target": "a", "ops_per_s": 7, "p99_9_ns": 950});
        assert_eq!(json["results"][0], first);
        assert_eq!(json["results"][1]["x"], 1.5);
    }
}
