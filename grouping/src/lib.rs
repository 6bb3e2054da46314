//! Who is in a group and what it has agreed.

pub mod text;
