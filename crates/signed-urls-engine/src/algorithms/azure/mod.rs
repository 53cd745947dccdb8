//! Azure Blob Storage's service SAS (shared access signature), signed with the account key.
//!
//! `sig` is the base64 HMAC-SHA256 of the token's fields and the resource's name, one on each line.

#[cfg(feature = "tools")]
mod hints;
mod resource;
mod restrictions;
#[cfg(feature = "tools")]
mod sign;
mod token;

use self::resource::Resource;
use self::token::{PARAMS, RESPONSE_PARAMS, Token};
use super::prelude::*;
use crate::document::section::{INVALID_NAME_MESSAGE, is_url_safe_name};
use crate::token::algorithm::SignableParams;
use crate::wire::base64;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[ACCOUNT],
    default_response_headers: true,
    #[cfg(feature = "tools")]
    hints: hints::HINTS,
    ..Spec::new("azure", load)
};

const ACCOUNT: OptionSpec =
    OptionSpec::new("account", Kind::Text, "The storage account's name, which links sign.")
        .required();

struct Azure {
    keys: Keys<Mac>,
    /// `/blob/ACCOUNT`, with which the name of every resource starts.
    root: Box<str>,
    names: [Name; PARAMS.len()],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let account = section.text(&ACCOUNT);
    if account.is_some_and(|account| !is_url_safe_name(account)) {
        section.report_error(&ACCOUNT, INVALID_NAME_MESSAGE);
    }
    Some(Box::new(Azure {
        keys: section.secrets(|secret| Mac::sha256(&base64::decode_key(secret)?))?,
        root: format!("/blob/{}", account?).into(),
        names: names(PARAMS),
    }))
}

impl Algorithm for Azure {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let mut token = Token::read(view)?;
        let resource = Resource::of(view, &token)?;
        let (start, expiry) = token.period()?;
        let signature = Signature::from_base64(token.signature, Hash::Sha256)?;

        let mut result = self.verify_signature(view, &token, &resource, &signature);
        // The SDKs for Go and .NET write a space as `+`, and Azure reads it so.
        if result.is_err_and(|refusal| refusal.reason == Reason::BadSignature)
            && token.read_plus_as_space(view)
        {
            let retry = || self.verify_signature(view, &token, &resource, &signature);
            result = view.budget.with_guess_budget(retry);
        }
        let mut claims = result?
            .for_signed_path()
            .with_signed_query(token.signed_query(view.request))
            .valid_from(view, start)
            .valid_through(view, expiry)
            .require(resource.contains_request, Reason::OtherPath)?;
        claims.session_scope = resource.session_scope;
        claims.query = token::without_unsigned_response_params(view.request, view.params.rest);
        restrictions::check(view, &token, claims)
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            signable_params: SignableParams::Only(names(RESPONSE_PARAMS).into()),
            response_params: &[
                ("Cache-Control", "rscc"),
                ("Content-Disposition", "rscd"),
                ("Content-Language", "rscl"),
                ("Content-Type", "rsct"),
            ],
            ..Capabilities::default()
        }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        sign::sign(self, signing)
    }
}

impl Azure {
    fn verify_signature<'a>(
        &'a self,
        view: &View<'a>,
        token: &Token<'a>,
        resource: &Resource<'a>,
        signature: &Signature,
    ) -> SignatureResult<'a> {
        let verify = |path| {
            let message =
                token.string_to_sign(view.request, &self.root, path, resource.snapshot)?;
            self.keys.verify(view, &[Text(message)], signature)
        };
        verify(resource.path).or_else(|refusal| match resource.path_with_slash {
            Some(path) if refusal.reason == Reason::BadSignature => {
                view.budget.with_guess_budget(|| verify(path))
            }
            _ => Err(refusal),
        })
    }
}
