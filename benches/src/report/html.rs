//! A run as one page that needs no script and no other file.

use std::fmt::{self, Display, Formatter};

use super::svg::{Axis, Canvas, Escaped, chart};
use super::{Curves, Report, Section, overview};
use crate::report::timeline::Moment;

const STYLE: &str = "\
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 1290px; margin: 2em auto; padding: 0 1em }
h2 { margin: 2em 0 0; border-top: 1px solid #ccc; padding-top: 1em }
svg { max-width: 100%; height: auto; vertical-align: middle }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #e0e0e0 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.legend span { display: inline-block; margin-right: 1.5em }
ul { color: #555; font-size: 13px; padding-left: 1.2em }
code { overflow-wrap: anywhere }";

pub struct Page<'a>(pub &'a Report);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Report { machine, command, workloads } = self.0;
        writeln!(f, "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">")?;
        writeln!(f, r#"<meta name="viewport" content="width=device-width">"#)?;
        writeln!(
            f,
            "<title>csdfs bench</title>\n<style>\n{STYLE}\n</style>\n<h1>csdfs bench</h1>"
        )?;
        writeln!(
            f,
            "<p>{}</p>\n<p><code>{}</code></p>",
            Escaped(machine),
            Escaped(command.join(" "))
        )?;
        f.write_str(&overview::plot(&[serde_json::json!(self.0)]).unwrap_or_default())?;
        workloads.iter().try_for_each(|it| section(it, f))?;
        writeln!(f, "</html>")
    }
}

fn section(section: &Section, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(
        f,
        "<h2>{}</h2>\n<p>{}</p>",
        Escaped(&section.workload),
        Escaped(&section.description)
    )?;
    for grid in section.grids() {
        writeln!(f, r#"<div class="table"><table>"#)?;
        for (index, line) in grid.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            write!(f, "<tr>")?;
            line.iter().try_for_each(|cell| write!(f, "<{tag}>{}</{tag}>", Escaped(cell)))?;
            writeln!(f, "</tr>")?;
        }
        writeln!(f, "</table></div>")?;
    }
    let (labels, curves): (Vec<_>, Vec<_>) =
        section.results.iter().filter_map(|row| row.curves.as_ref()).map(|(a, b)| (a, b)).unzip();
    if !curves.is_empty() {
        writeln!(f, r#"<p class="legend">"#)?;
        for (index, label) in labels.into_iter().enumerate() {
            let mut sample = Canvas::default();
            sample.line(index, [(0.0, 5.0), (28.0, 5.0)].into_iter());
            writeln!(f, "<span>{} {}</span>", sample.finish(label, (28.0, 10.0)), Escaped(label))?;
        }
        writeln!(f, "</p>\n{}{}", distribution(&curves), timelines(&curves))?;
    }
    writeln!(f, "<ul>")?;
    section.notes.iter().try_for_each(|note| writeln!(f, "<li>{}</li>", Escaped(note)))?;
    writeln!(f, "</ul>")
}

type Series = Vec<Vec<(f64, f64)>>;

fn points(series: &Series) -> impl Iterator<Item = (f64, f64)> + Clone {
    series.iter().flatten().copied()
}

/// Each step to the right is one more nine, which spreads the tail out.
fn distribution(curves: &[&Curves]) -> String {
    let nines = |percentile: f64| -(1.0 - percentile / 100.0).log10();
    let line = |curves: &&Curves| {
        curves.distribution.iter().map(|it| (nines(it.percentile), it.latency_ns as f64)).collect()
    };
    let series: Series = curves.iter().map(line).collect();
    let name = |nines: f64| match nines as usize {
        0 => "0".into(),
        1 => "90".into(),
        nines => format!("99.{}", "9".repeat(nines - 2)).trim_end_matches('.').into(),
    };
    let x = Axis::from_zero(points(&series).map(|(nines, _)| nines - 1e-6), name);
    chart("Latency by percentile", [x, Axis::times(points(&series).map(|(_, y)| y))], &series)
}

fn timelines(curves: &[&Curves]) -> String {
    let series = |value: fn(&Moment) -> Option<u64>| -> Series {
        let point = |it: &Moment| Some((it.at_ns as f64 / 1e6, value(it)? as f64));
        curves.iter().map(|it| it.timeline.iter().filter_map(point).collect()).collect()
    };
    let rates = series(|it| Some(it.ops_per_s));
    let longest = series(|it| Some(it.max_ns).filter(|&nanos| nanos > 0));
    if points(&rates).next().is_none() {
        return String::new();
    }
    let x = || Axis::from_zero(points(&rates).map(|(x, _)| x), |ms| format!("{} s", ms / 1e3));
    let count = |count: f64| match count {
        1e6.. => format!("{}M", count / 1e6),
        1e3.. => format!("{}k", count / 1e3),
        _ => count.to_string(),
    };
    let (rate, time) = (
        Axis::from_zero(points(&rates).map(|(_, y)| y), count),
        Axis::times(points(&longest).map(|(_, y)| y)),
    );
    chart("Operations a second, over the runs", [x(), rate], &rates)
        + &chart("Longest operation, over the runs", [x(), time], &longest)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::report::Row;
    use crate::report::latency::Latencies;

    #[test]
    fn names_stay_text_and_every_measurement_is_drawn() {
        let name = "<script>\"&\u{1b}";
        let mut section = Section::new(name, name.into());
        for ops in [0, 1, 5000] {
            let mut latencies = Latencies::new();
            (1..=ops).for_each(|n| {
                latencies.record_at(Duration::from_millis(n), Duration::from_nanos(n))
            });
            section.push(latencies.summarize(Row::default().with("target", name)));
        }
        section.note(name);
        let mut report = Report::new(vec![name.into()]);
        report.workloads.push(section);
        let page = report.html();
        for wrong in ["<script", "\u{1b}", "NaN", "inf", "src=", "href="] {
            assert!(!page.contains(wrong), "{wrong} in {page}");
        }
        assert!(page.contains("<li>&#60;script&#62;&#34;&#38;\u{fffd}</li>"));
        // The legend and three charts.
        assert_eq!(page.matches("<polyline").count(), 3 * 4);
    }
}
