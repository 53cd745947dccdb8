//! From text to sections that are read against tables of options, with a message for each mistake.

pub mod diagnostic;
pub mod environment;
mod excerpt;
mod json;
mod key_path;
pub mod loader;
pub mod options;
pub mod pasted;
pub mod section;
pub mod source;
pub mod text;
pub mod tree;
pub mod weak_secret;
mod yaml;
