//! A protection's list of keys, and the verification of a signature against that list.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::claims::{Claims, PathResult, SignatureResult, UncheckedClaims};
use super::key_directory::KeyFormat;
use super::link::Fingerprint;
use super::tenant::Tenant;
use super::view::View;
use crate::crypto::signature::{Mac, Part, Signature, Signer};
use crate::wire::reason::{CheckResult, Reason};

/// A key with its optional name. `M` is the form in which the algorithm uses the key.
pub struct Key<M> {
    pub name: Option<Box<str>>,
    pub material: M,
}

impl<M> Key<M> {
    /// Returns the key's name, or an empty string if it has none.
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    /// Returns the initial claims of a token whose signature this key has verified.
    pub fn claims<'a>(&'a self, fingerprint: Fingerprint<'a>) -> UncheckedClaims<'a> {
        Claims::signed_by(self.name.as_deref(), fingerprint)
    }
}

/// A protection's keys: a non-empty list in the policy, or each tenant's own in a key directory.
/// New links are signed with the first by default.
pub struct Keys<M>(Storage<M>);

enum Storage<M> {
    Policy(Box<[Key<M>]>, KeysId),
    /// The keys are a tenant's at this index, in this format.
    Tenant(usize, Arc<dyn KeyFormat>),
}

/// Identifies one list of keys in a cache. Whenever keys are loaded they get a new id, which is never
/// zero, so no earlier verification counts after a key has changed.
#[derive(Clone, Copy)]
pub struct KeysId(pub u64);

impl KeysId {
    pub fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl<M> Keys<M> {
    pub fn listed(keys: impl Into<Box<[Key<M>]>>) -> Self {
        Self(Storage::Policy(keys.into(), KeysId::new()))
    }

    pub(super) fn per_tenant(index: usize, format: Arc<dyn KeyFormat>) -> Self {
        Self(Storage::Tenant(index, format))
    }

    /// Returns the keys that the policy itself has, which are none under `keyDirectory`.
    pub fn in_policy(&self) -> &[Key<M>] {
        match &self.0 {
            Storage::Policy(keys, _) => keys,
            Storage::Tenant(..) => &[],
        }
    }

    /// Returns the first of the keys that the policy itself has.
    pub fn into_first(self) -> Option<Key<M>> {
        match self.0 {
            Storage::Policy(keys, _) => keys.into_iter().next(),
            Storage::Tenant(..) => None,
        }
    }

    /// Returns the id of the keys for a request of `tenant`, if it has any.
    #[inline]
    pub fn id(&self, tenant: Tenant) -> Option<KeysId> {
        match &self.0 {
            Storage::Policy(_, id) => Some(*id),
            Storage::Tenant(index, _) => Some(tenant.keys.get(*index)?.id),
        }
    }

    /// Returns true if each tenant has its own keys.
    pub fn is_per_tenant(&self) -> bool {
        matches!(self.0, Storage::Tenant(..))
    }
}

impl<M: 'static> Keys<M> {
    /// Returns the keys for a request of `tenant`.
    #[inline]
    pub fn of<'a>(&'a self, tenant: Tenant<'a>) -> &'a [Key<M>] {
        match &self.0 {
            Storage::Policy(keys, _) => keys,
            Storage::Tenant(index, format) => {
                tenant.keys.get(*index).map_or(&[], |keys| keys.get(&**format))
            }
        }
    }

    /// Returns the key that has this name, or the first key if `name` is `None`.
    pub fn named_or_first<'a>(
        &'a self,
        tenant: Tenant<'a>,
        name: Option<&str>,
    ) -> Option<&'a Key<M>> {
        self.of(tenant).iter().find(|key| name.is_none() || key.name.as_deref() == name)
    }

    /// Returns the key that a token names. Such a token must be verified with that key only.
    pub fn named<'a>(&'a self, view: &View<'a>, name: &[u8]) -> CheckResult<&'a Key<M>> {
        let is_named = |key: &&Key<M>| key.name.as_deref().map(str::as_bytes) == Some(name);
        self.of(view.tenant).iter().find(is_named).ok_or(Reason::UnknownKey)
    }
}

impl<M: Signer + 'static> Keys<M> {
    /// Verifies `signature` with each key in turn, and charges the work budget.
    #[inline(always)]
    pub fn verify<'a>(
        &'a self,
        view: &View<'a>,
        message: &[Part],
        signature: &Signature,
    ) -> SignatureResult<'a> {
        let key = self.find_signer(view, message, signature)?.ok_or(Reason::BadSignature)?;
        Ok(key.claims(Fingerprint::of(signature)))
    }

    /// Verifies `signature` for each form in which the path may have been signed. `message` builds
    /// the signed string from a path.
    #[inline(always)]
    pub fn verify_path<'a: 'm, 'm, const N: usize>(
        &'a self,
        view: &View<'a>,
        message: impl Fn(&'m [u8]) -> [Part<'m>; N],
        signature: &Signature,
    ) -> PathResult<'a> {
        for path in view.url.signable_forms() {
            if let Some(key) = self.find_signer(view, &message(path), signature)? {
                return Ok(key.claims(Fingerprint::of(signature)).for_signed_path());
            }
        }
        Err(Reason::BadSignature.into())
    }

    /// Returns the first key that gives `signature` for `message`, and charges the work budget.
    #[inline(always)]
    fn find_signer<'a>(
        &'a self,
        view: &View<'a>,
        message: &[Part],
        signature: &Signature,
    ) -> CheckResult<Option<&'a Key<M>>> {
        view.budget.charge_for_hashing(message)?;
        Ok(self.of(view.tenant).iter().find(|key| key.material.sign(message) == *signature))
    }
}

impl Key<Mac> {
    pub fn sign(&self, message: &str) -> Signature {
        self.material.sign(&[Part::Text(message.as_bytes())])
    }
}

impl<M: Signer> Key<M> {
    /// Verifies `signature` with this key only, and charges the work budget.
    pub fn verify(
        &self,
        view: &View,
        message: &[Part],
        signature: &Signature,
    ) -> SignatureResult<'_> {
        view.budget.charge_for_hashing(message)?;
        if self.material.sign(message) == *signature {
            Ok(self.claims(Fingerprint::of(signature)))
        } else {
            Err(Reason::BadSignature.into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::signature::Part::{Secret, Text};
    use crate::crypto::signature::{Hash, KeyedHash};
    use crate::token::view::tests::view_of;
    use crate::wire::testing::FakeRequest;

    fn keys() -> Keys<KeyedHash> {
        let key = |(name, secret): (Option<&str>, &[u8; 1])| Key {
            name: name.map(Into::into),
            material: KeyedHash::new(Hash::Md5, secret),
        };
        Keys::listed([(Some("new"), b"1"), (None, b"2"), (Some("old"), b"3")].map(key))
    }

    fn md5(message: &str) -> Signature {
        KeyedHash::new(Hash::Md5, b"").sign(&[Text(message.as_bytes())])
    }

    fn key_name(checked: SignatureResult<'_>) -> CheckResult<Option<&str>> {
        checked.map(|claims| claims.link.key).map_err(|refusal| refusal.reason)
    }

    #[test]
    fn the_first_key_signs_unless_another_is_named() {
        let keys = keys();
        let picked = [None, Some("old"), Some("gone")]
            .map(|name| keys.named_or_first(Tenant::default(), name).map(Key::name));
        assert_eq!(picked, [Some("new"), Some("old"), None]);
    }

    #[test]
    fn a_token_must_name_its_key_exactly() {
        let (keys, request) = (keys(), FakeRequest::default());
        for name in ["", "OLD", "ol", "older"] {
            let found = keys.named(&view_of(&request), name.as_bytes());
            assert_eq!(found.err(), Some(Reason::UnknownKey), "{name}");
        }
    }

    #[test]
    fn any_key_may_verify_unless_the_token_names_one() {
        let (keys, request) = (keys(), FakeRequest::default());
        let view = view_of(&request);
        let by_any = |signed| key_name(keys.verify(&view, &[Secret], &md5(signed)));
        assert_eq!(
            ["2", "3", "4"].map(by_any),
            [Ok(None), Ok(Some("old")), Err(Reason::BadSignature)]
        );
        let by_old = |signed| {
            key_name(keys.named(&view, b"old").unwrap().verify(&view, &[Secret], &md5(signed)))
        };
        assert_eq!(["3", "1"].map(by_old), [Ok(Some("old")), Err(Reason::BadSignature)]);
    }

    #[test]
    fn a_path_is_signed_as_sent_or_decoded() {
        let (keys, request) = (keys(), FakeRequest::get("/a%20b"));
        let view = view_of(&request);
        let passes =
            |signed| keys.verify_path(&view, |path| [Secret, Text(path)], &md5(signed)).is_ok();
        assert_eq!(["1/a%20b", "1/a b", "1/a+b"].map(passes), [true, true, false]);
    }

    #[test]
    fn nothing_verifies_once_the_work_budget_is_spent() {
        let (keys, request) = (keys(), FakeRequest::default());
        let (view, message) = (view_of(&request), [Secret, Text(b"a")]);
        let passes = || {
            [
                keys.verify(&view, &message, &md5("1a")).is_ok(),
                keys.in_policy()[0].verify(&view, &message, &md5("1a")).is_ok(),
            ]
        };
        assert_eq!(passes(), [true; 2]);
        assert!(view.budget.spend(usize::MAX).is_err());
        assert_eq!(passes(), [false; 2]);
    }
}
