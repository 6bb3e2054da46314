//! Deeds and placement, on groups built in memory.
