//! Draws the groups as an SVG map: the embedding, seen along the two directions in which it spreads most.

use std::fmt;

use ndarray::{Array1, Array2, Axis};

use super::Clustering;
use super::embed::AXES;

const SIDE: f32 = 900.0;
const MARGIN: f32 = 40.0;

impl Clustering<'_> {
    /// A picture with a dot for each host, tied to the middle of its group. A dot's tooltip names the host.
    pub fn svg(&self) -> impl fmt::Display {
        fmt::from_fn(|out| {
            let spots = self.spots();
            let dot = |out: &mut fmt::Formatter, host: usize, note: &str| {
                let ([x, y], name) = (spots[host], xml_text(&self.space.matrix.label(host)));
                writeln!(out, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3"><title>{name}: {note}</title></circle>"#)
            };
            writeln!(
                out,
                r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {SIDE} {SIDE}" font-family="sans-serif">"#
            )?;
            writeln!(out, r#"<rect width="{SIDE}" height="{SIDE}" fill="white"/>"#)?;
            for (number, group) in self.groups().iter().enumerate() {
                // Steps of the golden angle keep successive hues apart.
                let colour = format!("hsl({},70%,{}%)", number * 137 % 360, 32 + number % 3 * 9);
                let [x, y] =
                    [0, 1].map(|axis| group.iter().map(|&host| spots[host][axis]).sum::<f32>() / group.len() as f32);
                write!(out, r#"<g fill="{colour}"><path stroke="{colour}" stroke-opacity="0.3" d=""#)?;
                group
                    .iter()
                    .try_for_each(|&host| write!(out, "M{x:.1} {y:.1}L{:.1} {:.1}", spots[host][0], spots[host][1]))?;
                writeln!(out, r#""/>"#)?;
                group.iter().try_for_each(|&host| dot(out, host, &format!("group {number}")))?;
                writeln!(out, "</g>")?;
            }
            writeln!(out, r#"<g fill="none" stroke="gray" pointer-events="all">"#)?;
            self.ungrouped().iter().try_for_each(|&host| dot(out, host, "no group"))?;
            let (hosts, groups, alone) = (spots.len(), self.groups().len(), self.ungrouped().len());
            writeln!(
                out,
                r#"</g><text x="12" y="24">{hosts} hosts, {groups} groups, {alone} ungrouped (hollow)</text></svg>"#
            )
        })
    }

    /// Each host's position on the page.
    fn spots(&self) -> Vec<[f32; 2]> {
        let hosts = self.space.matrix.hosts();
        let mut points = Array2::from_shape_fn((hosts, AXES), |(host, axis)| self.space.place(host).point[axis]);
        points -= &(points.sum_axis(Axis(0)) / hosts as f32);
        let sides = [take_principal_component(&mut points), take_principal_component(&mut points)];
        let ends = sides
            .each_ref()
            .map(|side| side.iter().fold((0.0_f32, 0.0_f32), |(low, high), &at| (low.min(at), high.max(at))));
        let scale = (SIDE - 2.0 * MARGIN) / ends.iter().fold(1.0_f32, |widest, (low, high)| widest.max(high - low));
        let spot =
            |host: usize, side: usize| SIDE / 2.0 + (sides[side][host] - ends[side].0.midpoint(ends[side].1)) * scale;
        (0..hosts).map(|host| [spot(host, 0), spot(host, 1)]).collect()
    }
}

/// Finds the direction of most spread by power iteration, removes it from the points, and returns their parts along it.
fn take_principal_component(points: &mut Array2<f32>) -> Array1<f32> {
    let mut direction = Array1::ones(AXES);
    for _ in 0..40 {
        let next = points.t().dot(&points.dot(&direction)) / points.nrows() as f32;
        direction = &next / next.dot(&next).sqrt().max(f32::MIN_POSITIVE);
    }
    let parts = points.dot(&direction);
    for (mut point, part) in points.outer_iter_mut().zip(&parts) {
        point.scaled_add(-part, &direction);
    }
    parts
}

/// Escapes markup, and blanks the characters that XML forbids.
fn xml_text(text: &str) -> String {
    let forbidden = |c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}');
    text.replace(forbidden, " ").replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
