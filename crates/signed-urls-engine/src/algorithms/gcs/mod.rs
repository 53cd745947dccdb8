//! Google Cloud Storage's signed URLs: V4 with RSA or an HMAC, and V2 with RSA.

mod keys;
mod version_2;
mod version_4;

use self::keys::{KEYS, Material, read_keys};
use super::prelude::*;
use super::presigned::version_2::{BUCKET, Bucket};
#[cfg(feature = "tools")]
use crate::token::algorithm::hints::RefusedRequest;
use crate::token::key_directory::KEY_DIRECTORY;
use crate::wire::query::has;

pub static SPEC: Spec = Spec {
    keys: &[KEYS, KEY_DIRECTORY],
    options: &[BUCKET],
    default_response_headers: true,
    #[cfg(feature = "tools")]
    hints: Hints {
        key_name_markers: &["Credential=", "GoogleAccessId="],
        unsent_options: &[super::presigned::version_2::UNSENT_BUCKET],
        explain_refusal,
        ..Hints::DEFAULT
    },
    ..Spec::new("gcs", load)
};

struct Gcs {
    keys: Keys<Material>,
    bucket: Bucket,
    version_2_names: [Name; 3],
    version_4_names: [Name; 9],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    Some(Box::new(Gcs {
        bucket: Bucket::read(section),
        keys: read_keys(section)?,
        version_2_names: names(version_2::PARAMS),
        version_4_names: names(version_4::PARAMS),
    }))
}

impl Algorithm for Gcs {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        match view.params.names.len() == self.version_2_names.len() {
            true => version_2::verify(view, &self.keys, &self.bucket),
            false => version_4::verify(view, &self.keys),
        }
    }

    fn params(&self) -> &[Name] {
        &self.version_4_names
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            forms: vec![self.version_4_names.to_vec(), self.version_2_names.to_vec()],
            signs_method: true,
            ..Capabilities::signing_query(true)
        }
    }

    fn params_for(&self, _: &dyn Request, query: &[u8]) -> &[Name] {
        let is_version_2 = has(query, version_2::ACCOUNT) && !has(query, version_4::SIGNATURE);
        if is_version_2 { &self.version_2_names } else { &self.version_4_names }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        version_4::sign(signing, &self.keys, &self.version_4_names)
    }
}

#[cfg(feature = "tools")]
fn explain_refusal(refused: &RefusedRequest, _: &Section) -> Option<String> {
    match refused.reason == Reason::SignedHeaderMissing {
        true => Some("the client must send each of X-Goog-SignedHeaders; give --header".into()),
        false => refused.common_cause(),
    }
}
