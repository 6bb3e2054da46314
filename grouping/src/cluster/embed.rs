//! Gives each host a place, so that distances between places match the measurements.
//!
//! A place is a point and a height. The height stands for the access link, which every path to the host crosses and no
//! point can express. The fit is stochastic gradient descent on a Huber loss, so one wild measurement moves little.

use rand::RngExt;

use super::Random;
use super::measurements::{MEDIAN_UNITS, Measurements};
use super::points::squared_distance;

pub(super) const AXES: usize = 8;
const EPOCHS: usize = 60;
/// Measurements drawn for each host in an epoch.
const DRAWS: usize = 32;
/// Errors past this part of the distance pull no harder.
const HUBER_LIMIT: f32 = 0.25;

#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    pub(super) point: [f32; AXES],
    pub(super) height: f32,
}

impl Place {
    pub(super) fn distance(&self, other: &Self) -> f32 {
        self.span(other) + self.height + other.height
    }

    fn span(&self, other: &Self) -> f32 {
        squared_distance(&self.point, &other.point).sqrt()
    }

    /// Moves away from `other` by `step`, shared between point and height.
    fn retreat(&mut self, other: &Self, span: f32, step: f32) {
        for axis in 0..AXES {
            self.point[axis] += (self.point[axis] - other.point[axis]) * (0.8 * step / span).max(-0.5);
        }
        self.height = (self.height + 0.2 * step).max(0.0);
    }
}

pub(super) fn embed(measurements: &Measurements, random: &mut Random) -> Vec<Place> {
    let matrix = measurements.matrix;
    let (hosts, landmarks) = (matrix.hosts(), matrix.landmarks());
    let mut coordinate = || (random.random::<f32>() - 0.5) * 0.2 * MEDIAN_UNITS;
    let mut places: Vec<Place> =
        (0..hosts).map(|_| Place { point: std::array::from_fn(|_| coordinate()), height: 0.0 }).collect();
    // Drawing from what was measured gives a sparse row as many steps as a full one.
    let measured: Vec<Vec<u16>> = (0..hosts)
        .map(|host| (0..).zip(matrix.row(host)).filter(|(_, cell)| **cell > 0.0).map(|(at, _)| at).collect())
        .collect();
    // A landmark is drawn far more often than it draws, so each draw moves it less.
    let landmark_share = landmarks.len() as f32 / hosts as f32;
    for epoch in 0..EPOCHS {
        let remaining = 1.0 - epoch as f32 / EPOCHS as f32;
        let rate = 0.01 + 0.5 * remaining * remaining;
        for (host, columns) in measured.iter().enumerate().filter(|(_, columns)| !columns.is_empty()) {
            for _ in 0..DRAWS {
                let other = landmarks[usize::from(columns[random.random_range(0..columns.len() as u32) as usize])];
                let Some(wanted) = measurements.get(host, other) else { continue };
                let (here, there) = (places[host], places[other]);
                let span = here.span(&there).max(1.0);
                let fitted = span + here.height + there.height;
                let limit = HUBER_LIMIT * fitted;
                let step = rate * (wanted - fitted).clamp(-limit, limit);
                places[host].retreat(&there, span, step);
                places[other].retreat(&here, span, step * landmark_share);
            }
        }
    }
    places
}
