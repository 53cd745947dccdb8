//! The `allow` and `deny` algorithms, which give the same result for every request.

use super::prelude::*;
use crate::token::algorithm::Admits;

pub static ALLOW: Spec = Spec { admits: Admits::Everyone, ..Spec::new("allow", |_| Some(allow())) };
pub static DENY: Spec =
    Spec { admits: Admits::Nobody, ..Spec::new("deny", |_| Some(Box::new(Deny))) };

struct Allow;
struct Deny;

pub fn allow() -> Box<dyn Algorithm> {
    Box::new(Allow)
}

impl Algorithm for Allow {
    fn verify<'a>(&'a self, _: &View<'a>) -> VerifyResult<'a> {
        Ok(Claims::without_token())
    }
}

impl Algorithm for Deny {
    fn verify<'a>(&'a self, _: &View<'a>) -> VerifyResult<'a> {
        Err(Reason::DeniedByRule.into())
    }
}
