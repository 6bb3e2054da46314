//! How reliably a peer answers: the stable value of the LRB paper, equation 9.

const REWARD: f64 = 0.01;
const PENALTY: f64 = 0.05;

/// A score from 0 to 1. Each good answer adds a little, and each missing or wrong one takes off five times as much.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Stability(f64);

impl Default for Stability {
    fn default() -> Self {
        Self(0.5)
    }
}

impl Stability {
    pub fn record(&mut self, answered_well: bool) {
        self.0 = (self.0 + if answered_well { REWARD } else { -PENALTY }).clamp(0.0, 1.0);
    }

    pub fn score(self) -> f64 {
        self.0
    }
}
