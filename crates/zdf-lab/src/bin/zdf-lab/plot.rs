//! Wire bytes against loss, with one panel for each number of hosts.

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::figures::CaseFigures;
use crate::tool::Tool;

const PANEL: (u32, u32) = (320, 380);
pub const FONT: &str = "sans-serif";
// Okabe and Ito's palette, which colour-blind readers can tell apart.
pub const BLUE: RGBColor = RGBColor(86, 180, 233);
pub const RED: RGBColor = RGBColor(213, 94, 0);
pub const GREEN: RGBColor = RGBColor(0, 158, 115);
pub const GREY: RGBColor = RGBColor(153, 153, 153);
/// Curves often coincide, so the first is drawn wider.
const CURVES: [(Tool, RGBColor, u32); 3] =
    [(Tool::Uftp, BLUE, 5), (Tool::Udpcast, RED, 2), (Tool::Zdf, GREEN, 3)];

pub type Drawn<T> = Result<T, DrawingAreaErrorKind<io::Error>>;

/// Draws the cases of the grid, of which there must be one at least.
pub fn svg(all: &[CaseFigures]) -> Drawn<String> {
    let grid: Vec<_> = all.iter().filter(|figures| figures.case.is_in_grid()).collect();
    let panels: Vec<_> = grid.chunk_by(|a, b| a.case.hosts == b.case.hosts).collect();
    let points = CURVES.iter().flat_map(|&(tool, ..)| curve(&grid, tool));
    let top = points.map(|(_, wire)| wire).fold(1.5, f64::max) * 1.05;

    let mut svg = String::new();
    {
        let size = (PANEL.0 * panels.len() as u32, PANEL.1);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        for (area, cases) in page.split_evenly((1, panels.len())).iter().zip(panels) {
            draw_panel(area, cases, top)?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn curve(cases: &[&CaseFigures], tool: Tool) -> Vec<(f64, f64)> {
    let point = |figures: &&CaseFigures| {
        Some((figures.case.loss_percent.into(), figures.of(tool, false)?.wire_per_file.median))
    };
    cases.iter().filter_map(point).collect()
}

fn draw_panel(
    area: &DrawingArea<SVGBackend, Shift>,
    cases: &[&CaseFigures],
    top: f64,
) -> Drawn<()> {
    let hosts = cases[0].case.hosts;
    let mut axes = ChartBuilder::on(area)
        .caption(if hosts == 1 { "1 host".into() } else { format!("{hosts} hosts") }, (FONT, 20))
        .margin(12)
        .x_label_area_size(42)
        .y_label_area_size(52)
        .build_cartesian_2d(-0.5..20.5, 1.0..top)?;
    axes.configure_mesh()
        .x_desc("loss at each host")
        .y_desc("bytes sent ÷ file size")
        .x_labels(5)
        .x_label_formatter(&|percent| format!("{percent:.0}%"))
        .y_labels(6)
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.12))
        .label_style((FONT, 16))
        .draw()?;
    for (tool, colour, width) in CURVES {
        let (points, pen) = (curve(cases, tool), colour.filled().stroke_width(width));
        if !points.is_empty() {
            axes.draw_series(LineSeries::new(points, pen).point_size(width + 1))?
                .label(tool.to_string())
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], pen));
        }
    }
    axes.configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font((FONT, 16))
        .draw()
}
