//! Draws a suite's figures as horizontal bars, in SVG.

use std::sync::{Mutex, MutexGuard, PoisonError};

const WIDTH: f64 = 720.0;
const LABEL_WIDTH: f64 = 230.0;
const BAR_ROOM: f64 = 460.0;
const ROW: f64 = 18.0;
const MAX_TICKS: f64 = 8.0;

enum Row {
    Heading(String),
    Bar { label: String, value: f64, is_ours: bool },
}

/// What the length of a bar means.
#[derive(Clone, Copy)]
pub struct Axis {
    pub caption: &'static str,
    /// A value that gets a line of its own.
    pub mark: f64,
}

#[derive(Default)]
pub struct Chart(Mutex<Vec<Row>>);

impl Chart {
    fn rows(&self) -> MutexGuard<'_, Vec<Row>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn heading(&self, title: &str) {
        self.rows().push(Row::Heading(title.into()));
    }

    /// Shale's bars are coloured, and those of other servers grey.
    pub fn bar(&self, label: &str, value: f64, is_ours: bool) {
        self.rows().push(Row::Bar { label: label.into(), value, is_ours });
    }

    pub fn draw(&self, axis: Axis) -> String {
        let rows = self.rows();
        let value = |row: &Row| if let Row::Bar { value, .. } = row { *value } else { 0.0 };
        let largest = rows.iter().map(value).fold(axis.mark, f64::max);
        let step = tick_step(largest);
        let ticks = (largest / step).ceil();
        let x = |value: f64| LABEL_WIDTH + value / (ticks * step) * BAR_ROOM;
        let bottom = (rows.len() + 1) as f64 * ROW;
        let rule = |value: f64, colour: &str| {
            format!(r#"<path d="M{:.1} {ROW}V{bottom}" stroke="{colour}"/>"#, x(value))
        };

        let mut lines = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="12">"#,
                bottom + 2.5 * ROW
            ),
            r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        ];
        for value in (0..=ticks as u32).map(|tick| f64::from(tick) * step) {
            let number = (value as f32).to_string();
            lines.extend([rule(value, "#ddd"), text(x(value), bottom + ROW, "middle", &number)]);
        }
        for (number, row) in rows.iter().enumerate() {
            let (top, base) = ((number + 1) as f64 * ROW - 8.0, (number + 1) as f64 * ROW + 3.0);
            match row {
                Row::Heading(title) => lines.push(format!(
                    r#"<g font-weight="bold">{}</g>"#,
                    text(8.0, base, "start", title)
                )),
                Row::Bar { label, value, is_ours } => {
                    let (width, fill) =
                        (x(*value) - x(0.0), if *is_ours { "#2b6cb0" } else { "#a0aec0" });
                    lines.push(text(LABEL_WIDTH - 8.0, base, "end", label));
                    lines.push(format!(
                        r#"<rect x="{LABEL_WIDTH}" y="{top}" width="{width:.1}" height="14" fill="{fill}"/>"#
                    ));
                }
            }
        }
        lines.push(rule(axis.mark, "#c53030"));
        lines.push(text(LABEL_WIDTH + BAR_ROOM / 2.0, bottom + 2.0 * ROW, "middle", axis.caption));
        lines.join("\n") + "\n</svg>\n"
    }
}

/// A round distance between ticks, for an axis that reaches `largest`.
fn tick_step(largest: f64) -> f64 {
    let power = 10f64.powf((largest / MAX_TICKS).log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    steps.find(|step| largest / step <= MAX_TICKS).unwrap_or(10.0 * power)
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y}" text-anchor="{anchor}">{words}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_to_scale_and_labels_stay_text() {
        let chart = Chart::default();
        chart.bar("<GET> & more", 4.0, true);
        chart.bar("half", 2.0, false);
        let svg = chart.draw(Axis { caption: "times", mark: 1.0 });
        assert!(svg.contains(">&lt;GET> &amp; more<"));
        assert!(svg.contains(r#"width="460.0""#) && svg.contains(r#"width="230.0""#), "{svg}");
        assert_eq!([0.7, 4.0, 5.5, 23.0, 79.0].map(tick_step), [0.1, 0.5, 1.0, 5.0, 10.0]);
    }
}
