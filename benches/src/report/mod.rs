//! Results, held once and shown as tables, as JSON or as a page with plots.
//!
//! A [`Report`] has a [`Section`] for each workload, and that has a [`Row`] for each measurement.
//! Every figure is a [`Cell`] that carries its unit, and all three forms are made from the same
//! cells, so they cannot disagree. `latency` records the times of operations, and sums them up into
//! a row.

mod html;
pub mod latency;
pub mod overview;
mod row;
mod svg;
mod timeline;

use std::fmt;

use crate::system::machine::Machine;
use row::Figure;
pub use row::{Cell, Curves, Point, Row};

/// The results of a run.
#[derive(serde::Serialize)]
pub struct Report {
    /// Where it ran.
    pub machine: Machine,
    /// The words of its command line.
    command: Vec<String>,
    /// What it has measured so far.
    pub workloads: Vec<Section>,
}

impl Report {
    /// An empty report, for `command` on this machine.
    pub fn new(command: Vec<String>) -> Report {
        Report { machine: Machine::detect(), command, workloads: Vec::new() }
    }

    /// A page with every table and plot.
    pub fn html(&self) -> String {
        html::Page(self).to_string()
    }
}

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

#[cfg(test)]
mod tests {
    use std::time::Duration;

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
