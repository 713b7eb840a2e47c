//! Draws the cost of a packet in each relay: a bar for the median, and a whisker from the lowest round to the highest.

use std::path::Path;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::figures::Figure;
use crate::relays::OURS;

const FONT: &str = "sans-serif";
const OUR_COLOUR: RGBColor = RGBColor(0x1f, 0x6f, 0xb5);
const OTHERS_COLOUR: RGBColor = RGBColor(0xb4, 0xba, 0xc2);

/// The relays under one load.
pub struct Panel {
    pub title: String,
    pub bars: Vec<(String, Figure)>,
}

pub fn draw(path: &Path, panels: &[Panel]) -> Result<()> {
    let page = SVGBackend::new(path, (880, 360)).into_drawing_area();
    page.fill(&WHITE)?;
    for (area, panel) in page.split_evenly((1, panels.len())).iter().zip(panels) {
        draw_panel(area, panel)?;
    }
    Ok(page.present()?)
}

fn draw_panel(area: &DrawingArea<SVGBackend, Shift>, panel: &Panel) -> Result<()> {
    let top = 1.15
        * panel
            .bars
            .iter()
            .map(|(_, cost)| cost.spread()[2])
            .fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT, 20))
        .margin(14)
        .x_label_area_size(28)
        .y_label_area_size(56)
        .build_cartesian_2d(-0.5..panel.bars.len() as f64 - 0.5, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .x_labels(panel.bars.len())
        .x_label_formatter(&|x| {
            panel
                .bars
                .get(x.round() as usize)
                .map_or("", |(name, _)| name)
                .into()
        })
        .y_labels(6)
        .y_desc("CPU per delivered packet, µs")
        .label_style((FONT, 16))
        .draw()?;
    let above = TextStyle::from((FONT, 16)).pos(Pos::new(HPos::Center, VPos::Bottom));
    for (x, (name, cost)) in (0..).map(f64::from).zip(&panel.bars) {
        let [lowest, median, highest] = cost.spread();
        let colour = if name == OURS {
            OUR_COLOUR
        } else {
            OTHERS_COLOUR
        };
        let canvas = chart.plotting_area();
        canvas.draw(&Rectangle::new(
            [(x - 0.3, 0.0), (x + 0.3, median)],
            colour.filled(),
        ))?;
        canvas.draw(&ErrorBar::new_vertical(
            x,
            lowest,
            median,
            highest,
            BLACK.filled(),
            6,
        ))?;
        canvas.draw(&Text::new(
            format!("{median:.2}"),
            (x, highest + 0.02 * top),
            &above,
        ))?;
    }
    Ok(())
}
