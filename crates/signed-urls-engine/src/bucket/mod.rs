//! Private buckets, to which nginx sends requests that it signs itself.

/// The buckets that a policy defines.
#[derive(Default)]
pub struct Buckets {}
