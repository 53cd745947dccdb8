//! `allow` and `deny`, which look at nothing.

use super::prelude::*;
use crate::wire::status::Why;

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

struct Fixed(Why);

impl Algorithm for Fixed {
    fn verify<'a>(&'a self, _: &mut Attempt<'a>) -> Outcome {
        Err(self.0)
    }
}

pub fn allow() -> Box<dyn Algorithm> {
    Box::new(OPEN)
}
