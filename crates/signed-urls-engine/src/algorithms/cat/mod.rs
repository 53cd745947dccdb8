//! The `cat` algorithm.

use super::prelude::*;

pub static SPEC: Spec = Spec::new("cat", |_| None);
