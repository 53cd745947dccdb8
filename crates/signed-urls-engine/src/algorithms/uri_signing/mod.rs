//! The `uri-signing` algorithm.

use super::prelude::*;

pub static SPEC: Spec = Spec::new("uri-signing", |_| None);
