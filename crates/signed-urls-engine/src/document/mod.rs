//! Parses a YAML or JSON policy into a tree, checks its mappings against tables of options, and
//! reports each mistake with its line.

pub mod diagnostic;
pub mod environment;
mod excerpt;
pub mod files;
mod json;
pub mod key_files;
mod key_path;
pub mod loader;
pub mod options;
pub mod pasted;
pub mod section;
pub mod source;
pub mod stamp;
pub mod text;
pub mod tree;
pub mod weak_secret;
mod yaml;
