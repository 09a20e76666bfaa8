//! The medians of one run or of several in one picture, drawn from their JSON.

use serde_json::Value;

use super::svg::{Axis, Canvas, colour, time};

const WIDTH: f64 = 760.0;
/// Where the axis starts and ends.
const SPAN: [f64; 2] = [270.0, 700.0];
const LINE: f64 = 16.0;

struct Mark<'a> {
    label: &'a str,
    nanos: f64,
    volatile: bool,
}

/// One workload of one run, so that what stands together was measured together.
fn group(section: &Value) -> Option<(&str, Vec<Mark<'_>>)> {
    let mark = |row| {
        let row: &Value = row;
        let (label, nanos) = (row["label"].as_str()?, row["p50_ns"].as_f64()?);
        Some(Mark { label, nanos, volatile: row["volatile"] == true })
    };
    let marks: Vec<_> = section["results"].as_array()?.iter().filter_map(mark).collect();
    Some((section["description"].as_str()?, marks)).filter(|(_, marks)| !marks.is_empty())
}

/// An SVG of the median latencies in `reports`, which are what `--json` prints. `None` if they
/// have none.
pub fn plot(reports: &[Value]) -> Option<String> {
    let sections = reports.iter().filter_map(|report| report["workloads"].as_array()).flatten();
    let groups: Vec<_> = sections.filter_map(group).collect();
    let marks = groups.iter().flat_map(|(_, marks)| marks);
    marks.clone().next()?;
    let axis = Axis::times(marks.clone().map(|mark| mark.nanos));
    let across = |nanos| SPAN[0] + axis.place(nanos) * (SPAN[1] - SPAN[0]);

    let (mut canvas, title) = (Canvas::default(), "Median latency; left is faster");
    canvas.text((12.0, 22.0), r#"font-size="14" font-weight="bold""#, title);
    for (nanos, name) in &axis.ticks {
        canvas.text((across(*nanos), 22.0), r#"text-anchor="middle""#, name);
    }
    let (mut y, mut labels) = (26.0, Vec::new());
    for (description, marks) in &groups {
        y += 1.4 * LINE;
        canvas.text((12.0, y), r#"font-weight="bold""#, description);
        let (top, bottom) = (y + 4.0, y + 4.0 + LINE * marks.len() as f64);
        axis.ticks
            .iter()
            .for_each(|(at, _)| canvas.rule((across(*at), top), (across(*at), bottom)));
        for &Mark { label, nanos, volatile } in marks {
            y += LINE;
            if !labels.contains(&label) {
                labels.push(label);
            }
            let colour = colour(labels.iter().position(|other| *other == label)?);
            let (x, middle, note) = (across(nanos), y - 4.0, if volatile { " *" } else { "" });
            canvas.text((24.0, y), "", format_args!("{label}{note}"));
            canvas.add(format_args!(
                r#"<circle cx="{x:.1}" cy="{middle:.1}" r="5" fill="{colour}"/>"#
            ));
            canvas.text((x + 9.0, y), "", time(nanos));
        }
    }

    let mut notes = Vec::new();
    if marks.clone().any(|mark| mark.volatile) {
        notes.push("* Volatile: it lies in memory, and would not survive a power cut.");
    }
    for machine in reports.iter().filter_map(|report| report["machine"]["summary"].as_str()) {
        if !notes.contains(&machine) {
            notes.push(machine);
        }
    }
    y += LINE / 2.0;
    for note in notes {
        y += LINE;
        canvas.text((12.0, y), r##"font-size="11" fill="#555""##, note);
    }
    Some(canvas.finish(title, (WIDTH, (y + 12.0).round())))
}
