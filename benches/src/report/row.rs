//! The figures of one measurement, with their units.

use std::fmt;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::report::timeline::Moment;

/// The figures of one measurement. Every row of a section has the same names in the same order.
#[derive(Default)]
pub struct Row {
    pub(super) figures: Vec<Figure>,
    /// With the name that they have in a legend.
    pub(super) curves: Option<(String, Curves)>,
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
pub(super) struct Figure {
    pub name: &'static str,
    pub cell: Cell,
    pub in_table: bool,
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
    /// A fraction, shown as a percentage.
    Fraction(f64),
}

impl Row {
    pub fn with(mut self, name: &'static str, cell: impl Into<Cell>) -> Row {
        self.figures.push(Figure { name, cell: cell.into(), in_table: true });
        self
    }

    /// The text that tells this row from the others, from the figures that it has so far.
    pub fn label(&self) -> String {
        let parts = self.figures.iter().filter(|figure| figure.in_table);
        let parts = parts.filter_map(|Figure { name, cell, .. }| match cell {
            // Every peer is reached that way.
            Cell::Text(text) => Some(text.clone()).filter(|text| text != "kernel"),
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
        if let Some((label, Curves { distribution, timeline })) = &self.curves {
            map.serialize_entry("label", label)?;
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
