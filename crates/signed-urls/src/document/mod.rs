//! From text to sections that are read against tables of options, with a message for each mistake.

pub mod diagnostic;
pub mod environment;
mod excerpt;
pub mod json;
pub mod options;
pub mod pasted;
pub mod place;
pub mod section;
pub mod text;
pub mod tree;
pub mod yaml;
