//! The keys that Signature Version 4 derives from a secret: one for each day and region.

use std::sync::Mutex;

use arrayvec::ArrayVec;
use constant_time_eq::constant_time_eq;
use hmac::{Hmac, KeyInit, Mac as _};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::crypto::signature::Signature;

/// Links last a week at most, so those of one region span this many days.
const SLOTS: usize = 8;

/// `DAY/REGION`. A longer one is not remembered.
type Label = ArrayVec<u8, 48>;

/// A secret, and the last keys of it under which a link has passed. A slot holds only what
/// [`Secret::derive`] gave for its label, so it changes no verdict.
pub struct Secret(Box<Keyed>);

struct Keyed {
    root: DayKey,
    known: Mutex<[Option<(Label, DayKey)>; SLOTS]>,
}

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

    /// Never waits: if another thread has the slots, the caller does without.
    pub fn recall(&self, label: &[u8]) -> Option<DayKey> {
        let known = self.0.known.try_lock().ok()?;
        known.iter().flatten().find(|(it, _)| it.as_slice() == label).map(|(_, key)| key.clone())
    }

    /// Keeps `key` in a free slot, or else in that of the oldest day.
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
