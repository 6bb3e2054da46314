//! Draws the points from which k-means and ISODATA start.

use rand::RngExt;

use super::Random;
use super::points::Points;

/// `count` different points, each as likely as any other.
pub(super) fn even(points: &Points, count: usize, random: &mut Random) -> Points {
    let mut seeds = points.empty_like();
    let mut weights = vec![1.0; points.len()];
    for _ in 0..count {
        let Some(chosen) = draw(&weights, random) else { break };
        seeds.push(points.get(chosen));
        weights[chosen] = 0.0;
    }
    seeds
}

/// Up to `count` points, each the likelier the further it is from those before it.
///
/// This is k-means++, but for the distances, which are not squared, or stray hosts would take the centres. `linfa`'s own
/// also measures to all earlier seeds again in each round, which is too slow for thousands of them.
pub(super) fn spread(points: &Points, count: usize, random: &mut Random) -> Points {
    let mut seeds = points.empty_like();
    let mut weights = vec![1.0; points.len()];
    for round in 0..count {
        let Some(chosen) = draw(&weights, random) else { break };
        let seed = points.get(chosen);
        seeds.push(seed);
        for (weight, squared) in weights.iter_mut().zip(points.squared_distances(seed)) {
            let distance = f64::from(squared.sqrt());
            *weight = if round == 0 { distance } else { weight.min(distance) };
        }
    }
    seeds
}

/// An index, by lot in proportion to its weight. `None` if nothing has any.
fn draw(weights: &[f64], random: &mut Random) -> Option<usize> {
    let mut ticket = random.random::<f64>() * weights.iter().sum::<f64>();
    weights.iter().position(|weight| {
        ticket -= weight;
        ticket < 0.0
    })
}
