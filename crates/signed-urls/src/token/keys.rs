//! A protection's keys, and checking a signature against them.

use crate::crypto::signature::{Mac, Part, Signature, Signer};
use crate::token::attempt::Attempt;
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

    /// Notes the first key for which `signed` holds.
    #[inline(always)]
    pub fn find<'a>(&'a self, attempt: &mut Attempt<'a>, signed: impl Fn(&M) -> bool) -> Outcome {
        for key in &self.0 {
            if signed(&key.material) {
                attempt.proof.key = key.name.as_deref();
                return Ok(());
            }
        }
        Err(BAD_SIGNATURE)
    }
}

impl<M: Signer> Keys<M> {
    /// Checks `signature` with each key.
    #[inline(always)]
    pub fn verify<'a>(
        &'a self,
        attempt: &mut Attempt<'a>,
        message: &[Part],
        signature: &Signature,
    ) -> Outcome {
        attempt.about_to_hash(message)?;
        self.find(
            attempt,
            #[inline(always)]
            |key| key.sign(message) == *signature,
        )
    }

    /// Checks `signature` over the message that `message` makes of each spelling of the path.
    #[inline(always)]
    pub fn verify_path<'a, 'm, const N: usize>(
        &'a self,
        attempt: &mut Attempt<'a>,
        message: impl Fn(&'m [u8]) -> [Part<'m>; N],
        signature: &Signature,
    ) -> Outcome
    where
        'a: 'm,
    {
        self.verify(attempt, &message(attempt.url.path), signature).or_else(|refusal| {
            let other = attempt.url.spellings().nth(1).ok_or(refusal)?;
            self.verify(attempt, &message(other), signature)
        })
    }
}

impl Key<Mac> {
    pub fn sign(&self, message: &str) -> Signature {
        self.material.sign(&[Part::Text(message.as_bytes())])
    }
}

impl<M: Signer> Key<M> {
    /// Checks `signature` with this key.
    #[inline]
    pub fn verify<'a>(
        &'a self,
        attempt: &mut Attempt<'a>,
        message: &[Part],
        signature: &Signature,
    ) -> Outcome {
        attempt.about_to_hash(message)?;
        if self.material.sign(message) != *signature {
            return Err(BAD_SIGNATURE);
        }
        attempt.proof.key = self.name.as_deref();
        Ok(())
    }
}
