//! The keys that Signature Version 4 derives from a secret: one for each day and region.

use std::sync::Mutex;

use arrayvec::ArrayVec;
use constant_time_eq::constant_time_eq;
use hmac::{Hmac, KeyInit, Mac as _};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::crypto::signature::Signature;

/// The size of the cache. A link lasts at most a week, so one region's current links were signed on
/// at most eight days.
const SLOTS: usize = 8;

/// A cache key, which is `DAY/REGION`. A signing key with a longer one is not cached.
type Label = ArrayVec<u8, 48>;

/// A secret, with a cache of the signing keys that have recently verified a link. An entry is
/// always what [`Secret::derive`] returned for its day and region, so the cache changes no verdict.
pub struct Secret(Box<Keyed>);

struct Keyed {
    /// The HMAC keyed with `AWS4` and the secret, from which the signing keys are derived.
    root: DayKey,
    known: Mutex<[Option<(Label, DayKey)>; SLOTS]>,
}

/// The signing key for one day and region.
#[derive(Clone)]
pub struct DayKey(Hmac<Sha256>);

impl Secret {
    pub fn new(secret: &[u8]) -> Result<Self, &'static str> {
        let root = DayKey::new(&Zeroizing::new([b"AWS4", secret].concat()));
        Ok(Self(Box::new(Keyed { root, known: Mutex::default() })))
    }

    pub fn derive(&self, day: &[u8], region: &[u8]) -> DayKey {
        let next = |key: &DayKey, step: &[u8]| DayKey::new(&*Zeroizing::new(key.sign(&[step])));
        let steps: [&[u8]; 3] = [region, b"s3", b"aws4_request"];
        steps.iter().fold(next(&self.0.root, day), |key, step| next(&key, step))
    }

    /// Looks up a signing key. Returns `None` without waiting if another thread has locked the
    /// cache.
    pub fn recall(&self, label: &[u8]) -> Option<DayKey> {
        let known = self.0.known.try_lock().ok()?;
        known.iter().flatten().find(|(it, _)| it.as_slice() == label).map(|(_, key)| key.clone())
    }

    /// Caches `key` in a free slot, or else in place of the oldest day's key.
    pub fn remember(&self, label: &[u8], key: DayKey) {
        let (Ok(label), Ok(mut known)) = (Label::try_from(label), self.0.known.try_lock()) else {
            return;
        };
        let age = |slot: &&mut Option<(Label, DayKey)>| slot.as_ref().map(|(it, _)| it.clone());
        if let Some(slot) = known.iter_mut().min_by_key(age) {
            *slot = Some((label, key));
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
    pub fn made(&self, signature: &Signature, message: &[&[u8]]) -> bool {
        constant_time_eq(&self.sign(message), signature.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_day_makes_room_and_each_label_keeps_its_own_key() {
        let secret = Secret::new(b"secret").unwrap();
        let derived = |day: u32| secret.derive(day.to_string().as_bytes(), b"r");
        let label = |day| format!("{day}/r").into_bytes();
        for day in [20_300_105, 20_300_101].into_iter().chain(20_300_106..=20_300_112) {
            secret.remember(&label(day), derived(day));
        }
        assert!(secret.recall(&label(20_300_101)).is_none());
        for day in 20_300_105..=20_300_112 {
            assert_eq!(secret.recall(&label(day)).unwrap().sign(&[]), derived(day).sign(&[]));
        }
    }
}
