//! A figure as SVG. Sizes of text are in `plotters`' unit, of which 1.24 make a pixel.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use tercet::Counter;

use super::MIB;
use super::design::Design;
use super::figure::{Figure, Kind, Point};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 880;
const MARGIN: i32 = 24;
/// The room above and below the chart.
const HEAD: i32 = 76;
const FOOT: i32 = 52;

const INK: RGBColor = RGBColor(31, 35, 40);
const MUTED: RGBColor = RGBColor(89, 99, 110);
const GRID: RGBColor = RGBColor(226, 230, 234);
const BAND: RGBColor = RGBColor(244, 247, 250);

pub fn draw(figure: &Figure) -> Result<String> {
    let height = if figure.kind == Kind::Techniques { 400 } else { 560 };
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        page.fill(&WHITE)?;
        caption(figure, &page, height as i32)?;
        let area = page.margin(HEAD, FOOT, MARGIN, MARGIN);
        match figure.kind {
            Kind::Ycsb | Kind::Tpcc => lines(figure, &area)?,
            Kind::Techniques => bars(figure, &area)?,
        }
        page.present()?;
    }
    Ok(svg)
}

/// The title, and all that a reader must know of the conditions.
fn caption(figure: &Figure, page: &Area<'_>, height: i32) -> Result<()> {
    let conditions = &figure.conditions;
    let mut setup = format!("{} of DRAM, {} of PMem", size(conditions.dram), size(conditions.pmem));
    match (figure.kind, figure.points.first()) {
        (Kind::Techniques, Some(point)) => setup += &format!(", {} of data", size(point.bytes)),
        (Kind::Tpcc, _) => setup += &format!(", {} commits", conditions.durability),
        _ => {}
    }
    let plural = if conditions.threads == 1 { "" } else { "s" };
    setup += &format!(", {} thread{plural}", conditions.threads);
    for (name, _) in conditions.techniques.named().into_iter().filter(|&(_, is_on)| !is_on) {
        setup += &format!(", no {name}");
    }
    let in_place = format!(
        "Reading in place is approximated by a DRAM budget of {}, which stands in for the CPU's caches.",
        size(conditions.in_place_dram)
    );
    let lines = [
        (figure.kind.title(), 30, bold(24, INK, HPos::Left)),
        (&format!("{}.", conditions.pmem()), 56, font(17, INK, HPos::Left)),
        (&format!("{setup}."), height - 38, font(15, MUTED, HPos::Left)),
        (&in_place, height - 20, font(15, MUTED, HPos::Left)),
    ];
    lines.iter().try_for_each(|(text, y, style)| Ok(page.draw_text(text, style, (MARGIN, *y))?))
}

/// Throughput against data size, with a line for each architecture.
fn lines(figure: &Figure, area: &Area<'_>) -> Result<()> {
    let conditions = &figure.conditions;
    let largest = figure.points.iter().map(|point| point.bytes).fold(0, u64::max);
    let (unit, unit_name) = unit_for(largest.max(conditions.pmem_holds));
    let [dram, pmem, largest] =
        [conditions.dram_holds, conditions.pmem_holds, largest].map(|bytes| bytes as f64 / unit);
    let right = (largest * 1.04).max(pmem * 1.3);
    let rates = || figure.points.iter().map(|point| point.measured.throughput());
    let (bottom, top) = (rates().fold(f64::MAX, f64::min) / 1.5, rates().fold(0.0, f64::max) * 2.0);

    let (legend, area) = area.split_vertically(34);
    let mut chart =
        ChartBuilder::on(&area).x_label_area_size(50).y_label_area_size(72).build_cartesian_2d(
            0.0..right,
            (bottom..top).log_scale().with_key_points(ticks(bottom, top)),
        )?;
    chart.draw_series([Rectangle::new([(dram, bottom), (pmem, top)], BAND.filled())])?;
    let operations = if figure.kind == Kind::Tpcc { "transactions" } else { "reads" };
    chart
        .configure_mesh()
        .disable_x_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .axis_style(MUTED)
        .label_style(("sans-serif", 16, &MUTED))
        .axis_desc_style(("sans-serif", 17, &INK))
        .x_desc(format!("data ({unit_name})"))
        .y_desc(format!("{operations} per second (log scale)"))
        .x_label_formatter(&|size| round(*size))
        .y_label_formatter(&|rate| count(*rate))
        .draw()?;

    for (at, tier, holds) in
        [(dram, "DRAM", conditions.dram_holds), (pmem, "PMem", conditions.pmem_holds)]
    {
        chart.draw_series(DashedLineSeries::new([(at, bottom), (at, top)], 5, 4, MUTED.into()))?;
        // Two limits that lie close together must not share a row.
        let y = if tier == "PMem" && pmem - dram < right / 4.0 { 30 } else { 12 };
        let label = format!("{tier} is full: {}", size(holds));
        let label = Text::new(label, (7, y), font(15, MUTED, HPos::Left));
        chart.draw_series([EmptyElement::at((at, top)) + label])?;
    }

    // Backwards, so that the first is on top.
    for (index, design) in Design::ARCHITECTURES.into_iter().enumerate().rev() {
        let of_design = figure.points.iter().filter(|point| point.design == design);
        let points =
            of_design.map(|point| (point.bytes as f64 / unit, point.measured.throughput()));
        let stroke = colour(design).stroke_width(if design == Design::ThreeTiers { 3 } else { 2 });
        chart.draw_series(LineSeries::new(points.clone(), stroke))?;
        points.into_iter().try_for_each(|point| {
            let (x, y) = chart.backend_coord(&point);
            let (left, top) = area.get_base_pixel();
            marker(&area, design, (x - left, y - top))
        })?;

        let (x, y) = ([72, 222, 416, 656][index], 14);
        legend.draw(&PathElement::new([(x, y), (x + 28, y)], stroke))?;
        marker(&legend, design, (x + 14, y))?;
        legend.draw_text(design.name(), &font(17, INK, HPos::Left), (x + 36, y))?;
    }
    Ok(())
}

/// A bar for each step, with its gain over the first.
fn bars(figure: &Figure, area: &Area<'_>) -> Result<()> {
    let rate = |point: &Point| point.measured.throughput();
    let base = figure.points.first().map_or(1.0, rate);
    let best = figure.points.iter().map(rate).fold(base, f64::max);
    let (left, longest, pitch) = (184, 400.0, 46);
    let right = area.dim_in_pixel().0 as i32;
    for (text, x, side) in [
        ("reads per second, and the gain over the first", left, HPos::Left),
        ("PMem lines per read", right, HPos::Right),
    ] {
        area.draw_text(text, &font(15, MUTED, side), (x, 18))?;
    }
    for (point, y) in figure.points.iter().zip((54..).step_by(pitch)) {
        let end = left + (longest * rate(point) / best).ceil() as i32;
        let lines = round(point.measured.per_operation(Counter::PmemLinesLoaded));
        area.draw(&Rectangle::new([(left, y - 15), (end, y + 15)], colour(point.design).filled()))?;
        for (text, x, style) in [
            (point.design.name(), left - 12, font(17, INK, HPos::Right)),
            (&format!("{:.1}×", rate(point) / base), end + 10, bold(17, INK, HPos::Left)),
            (&count(rate(point)), end + 62, font(16, MUTED, HPos::Left)),
            (&lines, right, font(16, MUTED, HPos::Right)),
        ] {
            area.draw_text(text, &style, (x, y))?;
        }
    }
    Ok(())
}

/// Colours that stay apart for the colour-blind; the steps to three tiers deepen to its blue.
fn colour(design: Design) -> RGBColor {
    match design {
        Design::ThreeTiers | Design::PlusSwizzling => RGBColor(0, 100, 170),
        Design::PlusMiniPages => RGBColor(64, 146, 204),
        Design::PlusCacheLines => RGBColor(134, 188, 228),
        Design::WholePages | Design::Basic => RGBColor(226, 140, 0),
        Design::InPlace => RGBColor(0, 158, 115),
        Design::NoPmem => RGBColor(176, 84, 140),
    }
}

/// A shape for each architecture, for print without colour.
fn marker(area: &Area<'_>, design: Design, (x, y): (i32, i32)) -> Result<()> {
    let fill = colour(design).filled();
    let corners: &[(i32, i32)] = match design {
        Design::WholePages => &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
        Design::InPlace => &[(0, -6), (6, 4), (-6, 4)],
        Design::NoPmem => &[(0, -6), (6, 0), (0, 6), (-6, 0)],
        _ => return Ok(area.draw(&Circle::new((x, y), 5, fill))?),
    };
    let corners: Vec<_> = corners.iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
    Ok(area.draw(&Polygon::new(corners, fill))?)
}

fn font(size: u32, colour: RGBColor, side: HPos) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&colour).pos(Pos::new(side, VPos::Center))
}

fn bold(size: u32, colour: RGBColor, side: HPos) -> TextStyle<'static> {
    let plain = font(size, colour, side);
    TextStyle { font: plain.font.style(FontStyle::Bold), ..plain }
}

/// One, two and five times each power of ten in a range.
fn ticks(low: f64, high: f64) -> Vec<f64> {
    let all = (-3..12).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
    all.filter(|tick| (low..=high).contains(tick)).collect()
}

fn unit_for(bytes: u64) -> (f64, &'static str) {
    if bytes < 4096 * MIB { (MIB as f64, "MiB") } else { ((1024 * MIB) as f64, "GiB") }
}

fn size(bytes: u64) -> String {
    let (unit, name) = unit_for(bytes);
    format!("{} {name}", round(bytes as f64 / unit))
}

fn count(number: f64) -> String {
    match number {
        999_500.0.. => format!("{} M", round(number / 1e6)),
        999.5.. => format!("{} k", round(number / 1e3)),
        _ => round(number),
    }
}

/// To three digits, or to a whole number if that has more.
fn round(number: f64) -> String {
    let scale = match number {
        ..10.0 => 100.0,
        ..100.0 => 10.0,
        _ => 1.0,
    };
    ((number * scale).round() / scale).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        let counts = [0.0, 512.4, 999.6, 20e3, 45_678.0, 999_700.0, 1_234_567.0].map(count);
        assert_eq!(counts, ["0", "512", "1 k", "20 k", "45.7 k", "1 M", "1.23 M"]);
        assert_eq!([3 << 19, 1664 << 20, 13 << 30].map(size), ["1.5 MiB", "1664 MiB", "13 GiB"]);
    }
}
