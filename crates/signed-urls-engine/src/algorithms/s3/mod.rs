//! Amazon S3's presigned URLs: AWS Signature Version 4 in the query and, if the policy asks for it,
//! Version 2.

#[cfg(feature = "tools")]
mod hints;
mod version_2;
mod version_4;

use self::version_2::Version2;
use self::version_4::{REGION, Version4};
use super::prelude::*;
use super::presigned::version_2::BUCKET;
use crate::sigv4::Secret;
use crate::token::algorithm::SignableParams;
use crate::wire::query::has;

pub static SPEC: Spec = Spec {
    keys: NAMED_SECRETS,
    options: &[REGION, VERSIONS, BUCKET],
    default_response_headers: true,
    #[cfg(feature = "tools")]
    hints: hints::HINTS,
    signs_one_path: true,
    ..Spec::new("s3", load)
};

const VERSIONS: OptionSpec = OptionSpec::new(
    "versions",
    Kind::List,
    "The versions of AWS's signature that are accepted: 2, 4 or both. Default: [4].",
);

const VERSION_2_IS_OFF: Reason =
    malformed!("the link has AWS Signature Version 2, which the option versions does not list");
const VERSION_4_IS_OFF: Reason =
    malformed!("the link has AWS Signature Version 4, which the option versions does not list");

struct S3 {
    keys: Keys<AccessKey>,
    version_2: Option<Version2>,
    version_4: Option<Version4>,
    /// The parameters of each version. A link of a version that is refused here may work at the
    /// bucket itself, so it must be kept out of logs too.
    version_2_names: [Name; 4],
    version_4_names: [Name; 10],
}

/// A secret access key, prepared for each version.
struct AccessKey {
    /// This is `None` unless the policy accepts Version 2.
    version_2: Option<Mac>,
    version_4: Secret,
}

impl AccessKey {
    fn for_version_4(secret: &[u8]) -> Result<Self, &'static str> {
        Ok(Self { version_2: None, version_4: Secret::new(secret)? })
    }

    fn for_both_versions(secret: &[u8]) -> Result<Self, &'static str> {
        Ok(Self { version_2: Some(Mac::new(Hash::Sha1, secret)?), ..Self::for_version_4(secret)? })
    }
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let versions = section.non_empty_list(&VERSIONS, |version| match version.trim() {
        "2" => Ok(2),
        "4" => Ok(4),
        _ => Err("must be 2 or 4; write both as [2, 4]".into()),
    });
    let versions = versions.unwrap_or_else(|| vec![4]);
    let version_2 = versions.contains(&2).then(|| Version2::read(section));
    let version_4 = versions.contains(&4).then(|| Version4::read(section));
    if version_4.is_none() {
        section.warn_no_effect(&REGION, "unless versions lists 4");
    }
    let keys = if version_2.is_some() {
        section.named_secrets(AccessKey::for_both_versions)
    } else {
        section.warn_no_effect(&BUCKET, "unless versions lists 2");
        section.named_secrets(AccessKey::for_version_4)
    };
    // The first name is that of the token. Any link that is refused for its version is one.
    let version_2_names = match version_2 {
        Some(_) => ["Signature", "AWSAccessKeyId", "Expires", "x-amz-*"],
        None => ["AWSAccessKeyId", "Signature", "Expires", "x-amz-*"],
    };
    Some(Box::new(S3 {
        keys: keys?,
        version_2,
        version_4,
        version_2_names: names(version_2_names),
        version_4_names: names(version_4::PARAMS),
    }))
}

impl Algorithm for S3 {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        if view.params.names.len() == self.version_2_names.len() {
            return self.version_2.as_ref().ok_or(VERSION_2_IS_OFF)?.verify(view, &self.keys);
        }
        match &self.version_4 {
            Some(version_4) => version_4.verify(view, &self.keys),
            None if view.params.has_token() => Err(VERSION_4_IS_OFF.into()),
            None => Err(Reason::NoToken.into()),
        }
    }

    fn params(&self) -> &[Name] {
        if self.version_4.is_some() { &self.version_4_names } else { &self.version_2_names }
    }

    fn capabilities(&self) -> Capabilities {
        let version_2 = self.version_2_names.iter().skip_while(|name| &***name != "Signature");
        Capabilities {
            forms: vec![self.version_4_names.to_vec(), version_2.cloned().collect()],
            signs_method: true,
            // A rule with `bucket` accepts for `/a` what a rule without it does for `/BUCKET/a`.
            path_depends_on_rule: self.version_2.is_some(),
            signable_params: match self.version_4 {
                Some(_) => SignableParams::All,
                None => SignableParams::Only(version_2::signed_params()),
            },
            ..Capabilities::default()
        }
    }

    fn params_for(&self, _: &dyn Request, query: &[u8]) -> &[Name] {
        let is_version_2 = has(query, "AWSAccessKeyId") && !has(query, version_4::SIGNATURE);
        if is_version_2 { &self.version_2_names } else { &self.version_4_names }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let key = signing.key(&self.keys)?;
        match (&self.version_4, &self.version_2) {
            (Some(version_4), _) => version_4.sign(signing, key, &self.version_4_names),
            (None, Some(version_2)) => version_2.sign(signing, key),
            (None, None) => sign_error("it accepts no version"),
        }
    }
}
