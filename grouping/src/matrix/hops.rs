//! The paper's distance: the fewest links between two hosts of a graph.

use super::{MAX_COLUMNS, Matrix, MatrixError, check_size};

/// Columns of a hop matrix whose hosts are too many for a full one.
const LANDMARKS: usize = 128;

impl Matrix {
    /// Hop counts between `hosts`, which are nodes of a graph. `links[node]` lists a node's neighbours; a link counts
    /// in both directions, and paths may pass through any node. Past [`MAX_COLUMNS`] hosts, the columns are landmarks.
    pub fn from_links(links: &[Vec<u32>], hosts: &[usize]) -> Result<Self, MatrixError> {
        let step = if hosts.len() > MAX_COLUMNS { hosts.len() / LANDMARKS } else { 1 };
        let landmarks: Vec<usize> = (0..hosts.len()).step_by(step).collect();
        check_size(hosts.len(), landmarks.len())?;
        let width = landmarks.len();
        let mut hops = vec![0_u16; hosts.len() * width];
        // One sweep over the links advances 64 searches, a bit for each.
        for (batch, sources) in landmarks.chunks(64).enumerate() {
            let mut reached = vec![0_u64; links.len()];
            for (bit, &source) in sources.iter().enumerate() {
                if let Some(node) = reached.get_mut(hosts[source]) {
                    *node |= 1 << bit;
                }
            }
            for distance in 1..=u16::MAX {
                let next = spread(links, &reached);
                if next == reached {
                    break;
                }
                for (row, &node) in hosts.iter().enumerate().filter(|&(_, &node)| node < links.len()) {
                    let mut arrived = next[node] & !reached[node];
                    while arrived != 0 {
                        hops[row * width + batch * 64 + arrived.trailing_zeros() as usize] = distance;
                        arrived &= arrived - 1;
                    }
                }
                reached = next;
            }
        }
        Self::from_fn(hosts.len(), landmarks, |a, b| Some(f32::from(hops[a * width + b / step])))
    }
}

fn spread(links: &[Vec<u32>], reached: &[u64]) -> Vec<u64> {
    let mut next = reached.to_vec();
    for (node, neighbours) in links.iter().enumerate() {
        for other in neighbours.iter().map(|&other| other as usize).filter(|&other| other < links.len()) {
            next[node] |= reached[other];
            next[other] |= reached[node];
        }
    }
    next
}
