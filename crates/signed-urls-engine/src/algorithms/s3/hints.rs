//! What the `detect` and `verify` commands need to know about S3's presigned URLs.

use super::{REGION, VERSION_2_IS_OFF, VERSIONS};
use crate::algorithms::prelude::*;
use crate::algorithms::presigned::version_2::UNSENT_BUCKET;
use crate::document::section::is_url_safe_name;
use crate::token::algorithm::hints::{DetectedPolicy, RefusedRequest};
use crate::token::sources::TokenSource;

pub const HINTS: Hints = Hints {
    key_name_markers: &["Credential=", "AccessKeyId="],
    restricting_options: &[REGION.name],
    guesses: &[(VERSIONS.name, &["2"])],
    unsent_options: &[UNSENT_BUCKET],
    complete_policy,
    explain_refusal,
    ..Hints::DEFAULT
};

/// Restricts the policy to the region in the link's credential.
fn complete_policy(policy: &mut dyn DetectedPolicy) {
    let credentials = policy.link_values(TokenSource::Query, "X-Amz-Credential");
    let region = credentials.first().and_then(|credential| credential.split('/').nth(2));
    if let Some(region) = region.filter(|region| is_url_safe_name(region)).map(String::from) {
        policy.set(&REGION, &region);
        let comment = "This link's. Remove the line if your links name several regions.";
        policy.comment(Some(&REGION), comment);
    }
}

fn explain_refusal(refused: &RefusedRequest, _: &Section) -> Option<String> {
    if refused.reason == VERSION_2_IS_OFF {
        let advice = "write versions: [2, 4] in the policy, or switch the SDK to Version 4: in \
            boto3, give the client \
            config=Config(signature_version=\"s3v4\"); in version 2 of the JavaScript SDK, \
            signatureVersion: \"v4\"";
        Some(advice.into())
    } else if refused.reason == Reason::SignedHeaderMissing {
        Some(
            "the client must send each of X-Amz-SignedHeaders, or in Version 2 the query's \
            content-type and content-md5; give --header"
                .into(),
        )
    } else {
        refused.common_cause()
    }
}
