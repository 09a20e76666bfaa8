//! The parts of a plot.

use std::fmt::{self, Display, Write};
use std::time::Duration;

use super::Cell;

/// Okabe and Ito's colours, which stay apart for most kinds of colour blindness.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"];
const DASHES: [&str; 3] = ["none", "6 3", "2 2"];

pub fn colour(series: usize) -> &'static str {
    COLOURS[series % COLOURS.len()]
}

/// Text that is safe in an element or a quoted attribute.
pub struct Escaped<T>(pub T);

impl<T: Display> Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|letter| match letter {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(letter)),
            // XML has no way to write these.
            _ if letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}') => {
                f.write_char(char::REPLACEMENT_CHARACTER)
            }
            _ => f.write_char(letter),
        })
    }
}

/// Values from the first tick to the last, which are its ends.
pub struct Axis {
    pub ticks: Vec<(f64, String)>,
    pub logarithmic: bool,
}

impl Axis {
    /// Powers of ten of nanoseconds, round all of `values`.
    pub fn times(values: impl Iterator<Item = f64> + Clone) -> Axis {
        let powers = values.map(|nanos| nanos.max(1.0).log10());
        let least = powers.clone().reduce(f64::min).unwrap_or(3.0).floor() as i32;
        let most = (powers.fold(0.0, f64::max).ceil() as i32).max(least + 1);
        let tick = |power: i32| {
            let unit = (power / 3).min(3);
            let name = ["ns", "µs", "ms", "s"][unit as usize];
            (10f64.powi(power), format!("{} {name}", 10f64.powi(power - 3 * unit)))
        };
        Axis { ticks: (least..=most).map(tick).collect(), logarithmic: true }
    }

    /// Round steps from zero to above all of `values`.
    pub fn from_zero(values: impl Iterator<Item = f64>, name: impl Fn(f64) -> String) -> Axis {
        let most = values.fold(1.0, f64::max);
        let power = 10f64.powf((most / 6.0).log10().floor());
        let step = [1.0, 2.0, 5.0].map(|n| n * power).into_iter().find(|step| 6.0 * step >= most);
        let step = step.unwrap_or(10.0 * power).max(1.0);
        let ticks = (0..=(most / step).ceil() as u32).map(|n| f64::from(n) * step);
        Axis { ticks: ticks.map(|tick| (tick, name(tick))).collect(), logarithmic: false }
    }

    /// How far along `value` lies, from 0 to 1.
    pub fn place(&self, value: f64) -> f64 {
        let scaled = |value: f64| if self.logarithmic { value.max(1.0).log10() } else { value };
        let [least, most] = [0, self.ticks.len() - 1].map(|end| scaled(self.ticks[end].0));
        ((scaled(value) - least) / (most - least)).clamp(0.0, 1.0)
    }
}

pub fn time(nanos: f64) -> Cell {
    Cell::Time(Duration::from_nanos(nanos as u64))
}

/// A picture that is being drawn.
#[derive(Default)]
pub struct Canvas(String);

impl Canvas {
    pub fn add(&mut self, element: impl Display) {
        writeln!(self.0, "{element}").expect("a string takes every write");
    }

    pub fn text(&mut self, (x, y): (f64, f64), attributes: &str, text: impl Display) {
        self.add(format_args!(
            r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#,
            Escaped(text)
        ));
    }

    pub fn rule(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) {
        self.add(format_args!(
            r##"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="#e0e0e0"/>"##
        ));
    }

    pub fn line(&mut self, series: usize, points: impl Iterator<Item = (f64, f64)>) {
        let points: Vec<_> = points.map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let (points, dashes) = (points.join(" "), DASHES[series / COLOURS.len() % DASHES.len()]);
        self.add(format_args!(
            r#"<polyline points="{points}" fill="none" stroke="{}" stroke-width="1.5" stroke-dasharray="{dashes}"/>"#,
            colour(series)
        ));
    }

    /// Its own background keeps it legible on a dark page.
    pub fn finish(self, title: &str, (width, height): (f64, f64)) -> String {
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#222">
<title>{}</title>
<rect width="{width}" height="{height}" fill="#fff"/>
{}</svg>
"##,
            Escaped(title),
            self.0
        )
    }
}

/// Lines over two axes, one for each series.
pub fn chart(title: &str, [x, y]: [Axis; 2], series: &[Vec<(f64, f64)>]) -> String {
    let (size, [left, right, top, bottom]) = ((420.0, 260.0), [58.0, 392.0, 32.0, 232.0]);
    let across = |value| left + x.place(value) * (right - left);
    let up = |value| bottom - y.place(value) * (bottom - top);
    let mut canvas = Canvas::default();
    canvas.text((left, 18.0), r#"font-weight="bold""#, title);
    for (value, name) in &x.ticks {
        canvas.rule((across(*value), top), (across(*value), bottom));
        canvas.text(
            (across(*value), bottom + 16.0),
            r#"text-anchor="middle" font-size="11""#,
            name,
        );
    }
    for (value, name) in &y.ticks {
        canvas.rule((left, up(*value)), (right, up(*value)));
        canvas.text((left - 6.0, up(*value) + 4.0), r#"text-anchor="end" font-size="11""#, name);
    }
    for (index, points) in series.iter().enumerate() {
        canvas.line(index, points.iter().map(|&(x, y)| (across(x), up(y))));
    }
    canvas.finish(title, size)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(axis: &Axis) -> String {
        axis.ticks.iter().map(|(_, name)| &**name).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn axes_span_their_values_even_if_those_are_few() {
        let times = Axis::times([450.0, 20_000.0].into_iter());
        assert_eq!(names(&times), "100 ns|1 µs|10 µs|100 µs");
        assert!((times.place(1000.0) - 1.0 / 3.0).abs() < 1e-9);
        assert_eq!(names(&Axis::times([0.0].into_iter())), "1 ns|10 ns");
        assert_eq!(names(&Axis::times([].into_iter())), "1 µs|10 µs");
        let plain = |values: &[f64]| Axis::from_zero(values.iter().copied(), |n| n.to_string());
        assert_eq!(names(&plain(&[3.0, 70.0])), "0|20|40|60|80");
        assert_eq!(names(&plain(&[])), "0|1");
    }
}
