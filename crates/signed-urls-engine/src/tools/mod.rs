//! What the command does with a policy, and a server never does.

mod detect;
mod evidence;
mod explain;
mod mistakes;
mod other_rules;
mod probe;
mod repairs;
mod schema;
mod sign;
mod truncation;
mod url_request;
mod wrappers;

pub use self::detect::{Detection, KeySource, detect};
pub use self::explain::{Explanation, explain};
pub use self::schema::schema;
pub use self::sign::signing_warnings;
pub use self::url_request::{UrlRequest, request_from_argument};
