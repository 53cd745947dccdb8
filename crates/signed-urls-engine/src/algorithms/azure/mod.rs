//! The `azure` algorithm.

use super::prelude::*;

pub static SPEC: Spec = Spec::new("azure", |_| None);
