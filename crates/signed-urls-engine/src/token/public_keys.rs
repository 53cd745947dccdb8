//! Reads a public key from a policy's `publicKey` or `publicKeyFile` option.

use std::sync::Arc;

use crate::crypto::public_key::PublicKey;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::document::text::decode;

pub const PUBLIC_KEY: OptionSpec =
    OptionSpec::new("publicKey", Kind::Secret, "A public key in PEM.");
pub const PUBLIC_KEY_FILE: OptionSpec =
    OptionSpec::new("publicKeyFile", Kind::Text, "A file that holds it, relative to the policy.");

impl Section<'_> {
    /// Reads the key under `publicKey` or `publicKeyFile`. If the algorithm cannot use the key,
    /// `check` returns the error message.
    pub fn public_key(
        &self,
        check: impl FnOnce(&PublicKey) -> Result<(), &'static str>,
    ) -> Option<Arc<PublicKey>> {
        let option = self.one_of(&[&PUBLIC_KEY, &PUBLIC_KEY_FILE])?;
        let text = self.text(option)?;
        let parsed = self.loader.cached(text, || {
            let parse = |pem: &[u8]| PublicKey::from_pem(pem).map(Arc::new).map_err(String::from);
            if option.name == PUBLIC_KEY.name {
                parse(text.as_bytes())
            } else {
                let bytes = self.loader.file(text)?;
                // Windows PowerShell saves a command's output as UTF-16.
                let decoded = decode(&bytes).ok();
                parse(decoded.as_ref().map_or(bytes.as_slice(), |text| text.as_bytes()))
            }
        });
        let key = parsed.map_err(|cause| self.report_error(option, cause)).ok()?;
        check(&key).map_err(|cause| self.report_error(option, cause)).ok()?;
        Some(key)
    }
}
