//! What the command does with a policy, and a server never does.

pub mod detect;
mod evidence;
pub mod explain;
mod jwt_claims;
mod mistakes;
mod other_rules;
mod probe;
mod repairs;
pub mod schema;
pub mod sign;
mod truncation;
pub mod url_request;
mod wrappers;
