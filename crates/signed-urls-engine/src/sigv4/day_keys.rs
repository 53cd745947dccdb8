//! The keys that Signature Version 4 derives from a secret: one for each day and region.

use std::sync::Mutex;

use arrayvec::ArrayVec;
use constant_time_eq::constant_time_eq;
use hmac::{Hmac, KeyInit, Mac as _};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::{S3, Service};
use crate::crypto::signature::Signature;

/// The size of the cache. A link lasts at most a week, so one region's current links were signed on
/// at most eight days.
const CACHE_SLOTS: usize = 8;

/// A cache key, which is `DAY/REGION`. A signing key with a longer one is not cached.
type DayAndRegion = ArrayVec<u8, 48>;

/// A secret, with a cache of the signing keys that have recently been used. An entry is
/// always what [`Secret::derive`] returned for its day and region, so the cache changes no verdict.
pub struct Secret(Box<SecretState>);

struct SecretState {
    service: &'static Service,
    /// The HMAC keyed with the service's prefix and the secret, from which the signing keys are derived.
    root: DayKey,
    cache: Mutex<[Option<(DayAndRegion, DayKey)>; CACHE_SLOTS]>,
}

/// The signing key for one day and region.
#[derive(Clone)]
pub struct DayKey(Hmac<Sha256>);

impl Secret {
    /// Prepares a secret access key for S3.
    pub fn new(secret: &[u8]) -> Result<Self, &'static str> {
        Ok(Self::for_service(&S3, secret))
    }

    pub fn for_service(service: &'static Service, secret: &[u8]) -> Self {
        let root = DayKey::new(&Zeroizing::new([service.key_prefix.as_bytes(), secret].concat()));
        Self(Box::new(SecretState { service, root, cache: Mutex::default() }))
    }

    pub fn derive(&self, day: &[u8], region: &[u8]) -> DayKey {
        let next = |key: &DayKey, step: &[u8]| DayKey::new(&*Zeroizing::new(key.sign(&[step])));
        let suffix = self.0.service.scope_suffix.split('/').skip(1).map(str::as_bytes);
        let steps = [region].into_iter().chain(suffix);
        steps.fold(next(&self.0.root, day), |key, step| next(&key, step))
    }

    /// Looks up a signing key. Returns `None` without waiting if another thread has locked the
    /// cache.
    pub fn cached_key(&self, day_and_region: &[u8]) -> Option<DayKey> {
        let cache = self.0.cache.try_lock().ok()?;
        cache
            .iter()
            .flatten()
            .find(|(cached, _)| cached.as_slice() == day_and_region)
            .map(|(_, key)| key.clone())
    }

    /// Caches `key` in a free slot, or else in place of the oldest day's key.
    pub fn add_to_cache(&self, day_and_region: &[u8], key: DayKey) {
        let (Ok(day_and_region), Ok(mut cache)) =
            (DayAndRegion::try_from(day_and_region), self.0.cache.try_lock())
        else {
            return;
        };
        let age = |slot: &&mut Option<(DayAndRegion, DayKey)>| {
            slot.as_ref().map(|(cached, _)| cached.clone())
        };
        if let Some(slot) = cache.iter_mut().min_by_key(age) {
            *slot = Some((day_and_region, key));
        }
    }
}

impl DayKey {
    fn new(key: &[u8]) -> Self {
        let Ok(mac) = Hmac::new_from_slice(key) else { unreachable!("HMAC takes any key") };
        Self(mac)
    }

    pub fn sign(&self, message: &[&[u8]]) -> [u8; 32] {
        let mut mac = self.0.clone();
        message.iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }

    /// Returns true if `signature` is this key's signature of `message`, comparing in constant
    /// time.
    pub fn verifies(&self, signature: &Signature, message: &[&[u8]]) -> bool {
        constant_time_eq(&self.sign(message), signature.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_day_is_evicted_and_the_other_keys_stay_cached() {
        let secret = Secret::new(b"secret").unwrap();
        let derived = |day: u32| secret.derive(day.to_string().as_bytes(), b"r");
        let day_and_region = |day| format!("{day}/r").into_bytes();
        for day in [20_300_105, 20_300_101].into_iter().chain(20_300_106..=20_300_112) {
            secret.add_to_cache(&day_and_region(day), derived(day));
        }
        assert!(secret.cached_key(&day_and_region(20_300_101)).is_none());
        for day in 20_300_105..=20_300_112 {
            assert_eq!(
                secret.cached_key(&day_and_region(day)).unwrap().sign(&[]),
                derived(day).sign(&[])
            );
        }
    }
}
