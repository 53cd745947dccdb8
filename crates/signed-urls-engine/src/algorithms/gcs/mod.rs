//! The `gcs` algorithm.

use super::prelude::*;

pub static SPEC: Spec = Spec::new("gcs", |_| None);
