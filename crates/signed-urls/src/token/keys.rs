//! A protection's keys, and checking a signature against them.

use super::proof::{Checked, Proof, any};
use super::view::View;
use crate::crypto::signature::{Mac, Part, Signature, Signer};
use crate::wire::status::{Outcome, Why, refusal};

pub const BAD_SIGNATURE: Why = refusal!(BadSignature, "the signature does not match");
const UNKNOWN_KEY: Why = refusal!(UnknownKey, "the policy has no key of that name");

pub struct Key<M> {
    pub name: Option<Box<str>>,
    pub material: M,
}

impl<M> Key<M> {
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    /// What a signature proves that this key has verified.
    pub fn proof(&self) -> Proof<'_> {
        Proof::signed_by(self.name.as_deref())
    }
}

/// At least one key. The first signs.
pub struct Keys<M>(pub Box<[Key<M>]>);

impl<M> Keys<M> {
    /// The key called `name`, or else the first.
    pub fn pick(&self, name: Option<&str>) -> Option<&Key<M>> {
        self.0.iter().find(|key| name.is_none() || key.name.as_deref() == name)
    }

    /// The key that a token names. It is checked with that key alone.
    pub fn named(&self, name: &[u8]) -> Outcome<&Key<M>> {
        let is_named = |key: &&Key<M>| key.name.as_deref().map(str::as_bytes) == Some(name);
        self.0.iter().find(is_named).ok_or(UNKNOWN_KEY)
    }

    /// The proof of the first key for which `signed` holds.
    pub fn find(&self, signed: impl Fn(&M) -> bool) -> Checked<'_> {
        Ok(self.0.iter().find(|key| signed(&key.material)).ok_or(BAD_SIGNATURE)?.proof())
    }
}

impl<M: Signer> Keys<M> {
    /// Checks `signature` with each key.
    #[inline(always)]
    pub fn verify(&self, view: &View, message: &[Part], signature: &Signature) -> Checked<'_> {
        view.meter.about_to_hash(message)?;
        self.find(|key| key.sign(message) == *signature)
    }

    /// Checks `signature` over the message that `message` makes of each spelling of the path.
    #[inline(always)]
    pub fn verify_path<'m, const N: usize>(
        &self,
        view: &View<'m>,
        message: impl Fn(&'m [u8]) -> [Part<'m>; N],
        signature: &Signature,
    ) -> Checked<'_> {
        any(view.url.spellings(), |path| self.verify(view, &message(path), signature))
    }
}

impl Key<Mac> {
    pub fn sign(&self, message: &str) -> Signature {
        self.material.sign(&[Part::Text(message.as_bytes())])
    }
}

impl<M: Signer> Key<M> {
    /// Checks `signature` with this key.
    pub fn verify(&self, view: &View, message: &[Part], signature: &Signature) -> Checked<'_> {
        view.meter.about_to_hash(message)?;
        if self.material.sign(message) == *signature {
            Ok(self.proof())
        } else {
            Err(BAD_SIGNATURE.into())
        }
    }
}
