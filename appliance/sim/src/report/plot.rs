//! Plots, as SVG.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use unicode_width::UnicodeWidthStr;
use weir_files::text::printable;

pub(super) const MAX_CURVES: usize = COLOURS.len();

/// Paul Tol's qualitative colours, which colour-blind readers can tell apart.
const COLOURS: [u32; 10] = [
    0x4477aa, 0xee6677, 0x228833, 0xccbb44, 0x66ccee, 0xaa3377, 0x999999, 0x332288, 0xee7733,
    0x000000,
];

const WIDTH: u32 = 440;
const HEIGHT: u32 = 250;
const FONT: (&str, u32) = ("sans-serif", 14);
const LEGEND_ROW: i32 = 16;
const LONGEST_NAME: usize = 40;

/// Plotters is given no fonts to measure, so widths are estimated from this.
const LETTER_WIDTH: i32 = 7;

#[derive(Clone)]
pub(super) struct Curve<'a> {
    pub(super) name: &'a str,
    /// Its place in the list of colours.
    pub(super) colour: usize,
    pub(super) points: Vec<(f64, f64)>,
}

pub(super) struct Plot<'a> {
    pub(super) title: &'a str,
    pub(super) x_label: &'a str,
    pub(super) y_label: &'a str,
    pub(super) curves: Vec<Curve<'a>>,
}

impl Curve<'_> {
    fn style(&self) -> RGBColor {
        let [_, red, green, blue] = COLOURS[self.colour % MAX_CURVES].to_be_bytes();
        RGBColor(red, green, blue)
    }
}

fn shortened(name: &str) -> String {
    let name = printable(name);
    match name.char_indices().nth(LONGEST_NAME) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.into(),
    }
}

/// Without the zeros that end a fraction.
fn tick(value: &f64) -> String {
    format!("{value:.6}").trim_end_matches('0').trim_end_matches('.').into()
}

impl Plot<'_> {
    fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.curves.iter().flat_map(|curve| curve.points.iter().copied())
    }

    pub(super) fn highest(&self) -> f64 {
        self.points().map(|(_, y)| y).fold(0.0, f64::max)
    }

    /// The y axis reaches `highest`, so that plots side by side can share a scale.
    pub(super) fn lines(&self, highest: f64) -> Result<String> {
        self.draw((WIDTH, HEIGHT), |area| {
            let right = self.points().map(|(x, _)| x).fold(f64::MIN_POSITIVE, f64::max);
            // Curves over time begin just after zero.
            let left = self.points().map(|(x, _)| x).fold(right, f64::min);
            let left = if left > right / 10.0 && left < right { left } else { 0.0 };
            let mut chart =
                self.frame(area, 34).build_cartesian_2d(left..right, 0.0..top(highest))?;
            (chart.configure_mesh().x_labels(6).y_labels(6).max_light_lines(0))
                .bold_line_style(BLACK.mix(0.1))
                .label_style(FONT)
                .x_label_formatter(&tick)
                .y_label_formatter(&tick)
                .x_desc(self.x_label)
                .y_desc(self.y_label)
                .draw()?;
            for curve in &self.curves {
                chart.draw_series(LineSeries::new(curve.points.iter().copied(), curve.style()))?;
            }
            Ok(())
        })
    }

    /// A cluster of bars for each of `categories`, whose indices are the points' x.
    pub(super) fn bars(&self, categories: &[&str]) -> Result<String> {
        let names = Vec::from_iter(categories.iter().map(|name| shortened(name)));
        let longest = names.iter().map(|name| name.width()).max().unwrap_or(0) as i32;
        let (count, bars) = (names.len() as u32, self.curves.len() as u32);
        let label = (longest * LETTER_WIDTH + 8) as u32;
        let is_crowded = count * label + 80 > 2 * WIDTH;
        let cluster = (10 * bars + 14).max(if is_crowded { 30 } else { label });
        let width = (count * cluster + 80).clamp(WIDTH, 3 * WIDTH);
        let below = if is_crowded { label } else { 22 };
        self.draw((width, HEIGHT - 22 + below), |area| {
            let mut chart = (self.frame(area, below))
                .build_cartesian_2d(0.0..f64::from(count), 0.0..top(self.highest()))?;
            (chart.configure_mesh().x_labels(0).y_labels(6).max_light_lines(0).disable_x_mesh())
                .bold_line_style(BLACK.mix(0.1))
                .label_style(FONT)
                .y_label_formatter(&tick)
                .y_desc(self.y_label)
                .draw()?;
            let each = 0.8 / f64::from(bars);
            for (place, curve) in (0..).zip(&self.curves) {
                chart.draw_series(curve.points.iter().map(|&(x, y)| {
                    let left = x + 0.1 + each * f64::from(place);
                    Rectangle::new([(left, 0.0), (left + each, y)], curve.style().filled())
                }))?;
            }
            for (place, name) in (0..).zip(&names) {
                use plotters::style::text_anchor::{HPos, Pos, VPos};
                let (x, y) = chart.backend_coord(&(f64::from(place) + 0.5, 0.0));
                let style = match is_crowded {
                    true => TextStyle::from(FONT.into_font().transform(FontTransform::Rotate90))
                        .pos(Pos::new(HPos::Left, VPos::Center)),
                    false => TextStyle::from(FONT).pos(Pos::new(HPos::Center, VPos::Top)),
                };
                area.draw_text(name, &style, (x, y + 6))?;
            }
            Ok(())
        })
    }

    fn frame<'a, 'b>(
        &self,
        area: &'a DrawingArea<SVGBackend<'b>, Shift>,
        below: u32,
    ) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
        let mut builder = ChartBuilder::on(area);
        builder.caption(shortened(self.title), ("sans-serif", 17)).margin(6).margin_right(16);
        builder.x_label_area_size(below).y_label_area_size(56);
        builder
    }

    /// Lets `chart` draw, and puts the legend under it.
    fn draw(
        &self,
        (width, height): (u32, u32),
        chart: impl FnOnce(&DrawingArea<SVGBackend, Shift>) -> Result<()>,
    ) -> Result<String> {
        let (mut x, mut y) = (12, height as i32 + 2);
        let legend = Vec::from_iter(self.curves.iter().map(|curve| {
            let name = shortened(curve.name);
            let length = 26 + LETTER_WIDTH * name.width() as i32;
            if x > 12 && x + length > width as i32 {
                (x, y) = (12, y + LEGEND_ROW);
            }
            x += length;
            (name, curve.style(), (x - length, y))
        }));
        let mut svg = String::new();
        let size = (width, (y + LEGEND_ROW + 4) as u32);
        let whole = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        whole.fill(&WHITE)?;
        chart(&whole.split_vertically(height).0)?;
        for (name, colour, (x, y)) in legend {
            whole.draw(&Rectangle::new([(x, y), (x + 10, y + 10)], colour.filled()))?;
            whole.draw_text(&name, &FONT.into(), (x + 14, y + 1))?;
        }
        whole.present()?;
        drop(whole);
        Ok(svg)
    }
}

fn top(highest: f64) -> f64 {
    if highest > 0.0 { highest * 1.05 } else { 1.0 }
}
