//! `allow` and `deny`, which look at nothing.

use super::prelude::*;

pub static ALLOW: Spec = Spec {
    name: "allow",
    keys: &[],
    options: &[],
    sessions: Sessions::Never,
    load: |_| Some(allow()),
};
pub static DENY: Spec = Spec {
    name: "deny",
    keys: &[],
    options: &[],
    sessions: Sessions::Never,
    load: |_| Some(Box::new(Deny)),
};

struct Allow;
struct Deny;

pub fn allow() -> Box<dyn Algorithm> {
    Box::new(Allow)
}

impl Algorithm for Allow {
    fn verify<'a>(&'a self, _: &View<'a>) -> Checked<'a> {
        Ok(Claims::default())
    }

    fn authenticates(&self) -> bool {
        false
    }
}

impl Algorithm for Deny {
    fn verify<'a>(&'a self, _: &View<'a>) -> Checked<'a> {
        Err(Reason::DeniedByRule.into())
    }
}
