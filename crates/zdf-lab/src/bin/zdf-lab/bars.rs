//! A bar chart of a table in the docs, so that a picture never needs figures of its own.

use std::error::Error;
use std::io::{self, Write};

use plotters::prelude::*;

use crate::plot::{BLUE, Drawn, FONT, GREEN, GREY, RED};

const COLOURS: [RGBColor; 4] = [GREEN, GREY, BLUE, RED];
const WIDTH: u32 = 760;
const BAR_PIXELS: u32 = 16;
const AXIS_PIXELS: u32 = 70;
/// The axis is this many times the longest bar, so that the legend hides none.
const ROOM_FOR_LEGEND: f64 = 1.5;

/// Draw the Markdown table on standard input as bars, and print the SVG
///
/// The first column names the rows. Each of the next, up to four, gives a bar to every row whose
/// cell starts with a number.
#[derive(clap::Args)]
pub struct Args {
    /// What the numbers are
    unit: String,
}

#[derive(Debug, PartialEq)]
struct Table {
    columns: Vec<String>,
    rows: Vec<(String, Vec<Option<f64>>)>,
}

impl Table {
    fn parse(markdown: &str) -> Option<Self> {
        let cells = |line: &str| {
            let line = line.trim().strip_prefix('|')?.strip_suffix('|')?;
            let mut cells = line.split('|').map(|cell| cell.trim().replace(['*', '`'], ""));
            Some((cells.next()?, cells.take(COLOURS.len()).collect::<Vec<_>>()))
        };
        let number = |cell: &String| cell.split(' ').next()?.replace(',', "").parse().ok();
        let mut lines = markdown.lines().filter_map(cells);
        let (_, columns) = lines.next()?;
        let rows = lines.skip(1).map(|(name, cells)| (name, cells.iter().map(number).collect()));
        Some(Self { columns, rows: rows.collect() })
    }

    fn largest(&self) -> Option<f64> {
        self.rows.iter().flat_map(|(_, numbers)| numbers).flatten().copied().reduce(f64::max)
    }
}

pub fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    let table = Table::parse(&io::read_to_string(io::stdin())?).ok_or("the input has no table")?;
    let largest = table.largest().ok_or("the table has no numbers")?;
    Ok(io::stdout().write_all(svg(&table, largest, &args.unit)?.as_bytes())?)
}

/// Each row takes one unit of the vertical axis, downwards, with its name at the whole number.
fn svg(Table { columns, rows }: &Table, largest: f64, unit: &str) -> Drawn<String> {
    let mut svg = String::new();
    {
        let height = AXIS_PIXELS + BAR_PIXELS * ((columns.len() + 1) * rows.len()) as u32;
        let page = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let mut axes = ChartBuilder::on(&page)
            .margin(12)
            .x_label_area_size(46)
            .y_label_area_size(190)
            .build_cartesian_2d(0.0..largest * ROOM_FOR_LEGEND, 0.5 - rows.len() as f64..0.5)?;
        axes.configure_mesh()
            .x_desc(unit)
            .x_labels(6)
            .x_label_formatter(&|number| number.to_string())
            .y_labels(rows.len())
            .y_label_formatter(&|at| rows[-at.round() as usize].0.clone())
            .disable_y_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.12))
            .label_style((FONT, 16))
            .draw()?;
        let thickness = 1.0 / (columns.len() + 1) as f64;
        for (column, (name, colour)) in columns.iter().zip(COLOURS).enumerate() {
            let bars = rows.iter().enumerate().filter_map(|(row, (_, numbers))| {
                let top = 0.5 - row as f64 - (column as f64 + 0.5) * thickness;
                let corners = [(0.0, top), ((*numbers.get(column)?)?, top - thickness)];
                Some(Rectangle::new(corners, colour.filled()))
            });
            axes.draw_series(bars)?.label(name).legend(move |(x, y)| {
                Rectangle::new([(x, y - 5), (x + 14, y + 5)], colour.filled())
            });
        }
        axes.configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .background_style(WHITE)
            .label_font((FONT, 16))
            .draw()?;
        page.present()?;
    }
    Ok(svg)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_counts_if_it_starts_with_a_number() {
        let table =
            Table::parse("Text\n| | `a` | b |\n|---|---|---|\n| one | **1,024** kB | none |");
        let rows = vec![("one".into(), vec![Some(1024.0), None])];
        assert_eq!(table, Some(Table { columns: vec!["a".into(), "b".into()], rows }));
        assert_eq!(Table::parse("Text"), None);
    }
}
