//! What the command does with a policy, and a server never does.

pub mod detect;
pub mod explain;
mod mistakes;
mod probe;
mod repairs;
pub mod schema;
pub mod sign;
pub mod url_request;
