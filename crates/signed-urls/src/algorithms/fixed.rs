//! `allow` and `deny`, which look at nothing.

use super::prelude::*;
use crate::policy::Protection;
use crate::policy::limits::Methods;
use crate::policy::verdict::Refusal;

pub static ALLOW: Spec = Spec {
    name: "allow",
    keys: &[],
    options: &[],
    sessions: Sessions::Never,
    load: |_| Some(Box::new(OPEN)),
};
pub static DENY: Spec = Spec {
    name: "deny",
    keys: &[],
    options: &[],
    sessions: Sessions::Never,
    load: |_| Some(Box::new(DENIED)),
};

/// `allow` vouches for no token either: its `open` passes without being `valid`.
const OPEN: Fixed = Fixed(refusal!(Open, ""));
const DENIED: Fixed = Fixed(refusal!(Denied, "the rule denies every request"));

struct Fixed(Refusal);

impl Algorithm for Fixed {
    fn verify<'a>(&'a self, _: &mut Attempt<'a>) -> Outcome {
        Err(self.0)
    }
}

/// What applies where no rule does.
pub fn open() -> Protection {
    Protection {
        spec: &ALLOW,
        algorithm: Box::new(OPEN),
        session: None,
        params: Box::default(),
        methods: Methods::ANY,
        max_ttl: None,
        leeway: 0,
        rewrite_path: true,
        source: 0,
    }
}
