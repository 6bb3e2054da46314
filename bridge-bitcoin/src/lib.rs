//! Everything that knows Bitcoin: the node's interface, block checks and the gateway.
