//! Reads a public key from a policy's `publicKey` or `publicKeyFile` option.

use std::marker::PhantomData;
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
        self.parse_public_key(PublicKey::from_pem, check)
    }

    /// Works like [`Section::public_key`], but also accepts a certificate.
    pub fn public_key_or_certificate(
        &self,
        check: impl FnOnce(&PublicKey) -> Result<(), &'static str>,
    ) -> Option<Arc<PublicKey>> {
        self.parse_public_key(PublicKey::from_pem_or_certificate, check)
    }

    fn parse_public_key<P: Fn(&[u8]) -> Result<PublicKey, &'static str> + 'static>(
        &self,
        from_pem: P,
        check: impl FnOnce(&PublicKey) -> Result<(), &'static str>,
    ) -> Option<Arc<PublicKey>> {
        let option = self.one_of(&[&PUBLIC_KEY, &PUBLIC_KEY_FILE])?;
        let text = self.text(option)?;
        // The loader caches by type, so each parser has its own result for a file.
        let (parsed, PhantomData::<P>) = self.loader.cached(text, || {
            let parse = |pem: &[u8]| from_pem(pem).map(Arc::new).map_err(String::from);
            let parsed = if option.name == PUBLIC_KEY.name {
                parse(text.as_bytes())
            } else {
                self.loader.file(text).and_then(|bytes| {
                    // Windows PowerShell saves a command's output as UTF-16.
                    let decoded = decode(&bytes).ok();
                    parse(decoded.as_ref().map_or(bytes.as_slice(), |text| text.as_bytes()))
                })
            };
            (parsed, PhantomData)
        });
        let key = parsed.map_err(|cause| self.report_error(option, cause)).ok()?;
        check(&key).map_err(|cause| self.report_error(option, cause)).ok()?;
        Some(key)
    }
}
