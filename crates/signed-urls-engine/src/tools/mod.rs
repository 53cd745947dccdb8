//! The features that only the command and the library use: signing, explaining a verdict, detecting
//! a link's format, comparing policies, and the JSON Schema. The nginx module does not include them.

mod check;
mod compare;
mod count_report;
mod detect;
mod evidence;
mod explain;
mod mistakes;
mod other_rules;
mod probe;
mod repairs;
mod schema;
mod sign;
mod tenant;
mod tenant_files;
mod token_removal;
mod truncation;
mod url_request;
mod wrappers;

pub use self::check::{Checked, check};
pub use self::compare::OldPolicy;
pub use self::detect::{Detection, KeySource, detect};
pub use self::explain::{Explanation, explain, explain_for_tenant};
pub use self::schema::schema;
pub use self::sign::signing_warnings;
pub use self::tenant::{lacks_key_file, tenant_advice};
pub use self::token_removal::{AfterTokenRemoval, remove_token_and_judge};
pub use self::url_request::{UrlRequest, request_from_argument};
pub use crate::token::signing::LinkFields;
