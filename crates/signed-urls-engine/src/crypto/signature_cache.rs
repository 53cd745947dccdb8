//! The signatures that this process has verified, so that a viewer's token is checked once.
//!
//! Each is kept as 128 bits of a SHA-256 over the key's secret [`Identity`], the message and the
//! signature. No client knows the identity, so none can search for a token that collides with
//! another, or that falls into another's bucket.

use std::sync::Mutex;

use sha2::digest::consts::U16;
use sha2::{Digest, Sha256};

/// With 100,000 signatures in them, one in 30,000 finds its bucket full. They take 8 MiB.
const BUCKETS: usize = 1 << 16;
const WAYS: usize = 8;

/// All zeros, so a page of it takes no memory until a signature is written there.
static MEMORY: SignatureCache<BUCKETS> = SignatureCache::new();

/// Stands for one key with one scheme. It is drawn anew for each policy that is loaded, so a
/// reload forgets all that was verified before.
pub struct Identity([u8; 16]);

/// What is kept of a signature, and where.
#[derive(Clone, Copy)]
pub struct Mark {
    tag: u128,
    place: usize,
}

struct SignatureCache<const N: usize>(Mutex<[Bucket; N]>);

/// Newest first. Processors fetch the two cache lines of an aligned pair together.
#[derive(Clone, Copy)]
#[repr(align(128))]
struct Bucket([u128; WAYS]);

impl Identity {
    pub fn new() -> Result<Self, &'static str> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|_| "the system gives no random bytes")?;
        Ok(Self(bytes))
    }

    /// `signature` is decoded, or each spelling of it would take a place.
    pub fn mark(&self, message: &[u8], signature: &[u8]) -> Mark {
        let (tag, place) = Sha256::new_with_prefix(self.0)
            .chain_update(message.len().to_le_bytes())
            .chain_update(message)
            .chain_update(signature)
            .finalize()
            .split::<U16>();
        Mark { tag: u128::from_le_bytes(tag.0), place: u128::from_le_bytes(place.0) as usize }
    }
}

impl Mark {
    pub fn is_remembered(self) -> bool {
        MEMORY.contains(self)
    }

    /// Only for a signature that has verified.
    pub fn remember(self) {
        MEMORY.add(self);
    }
}

impl<const N: usize> SignatureCache<N> {
    const fn new() -> Self {
        Self(Mutex::new([Bucket([0; WAYS]); N]))
    }

    fn contains(&self, mark: Mark) -> bool {
        self.with_bucket(mark, |tags| tags.contains(&mark.tag)).unwrap_or(false)
    }

    fn add(&self, mark: Mark) {
        self.with_bucket(mark, |tags| {
            if !tags.contains(&mark.tag) {
                tags.rotate_right(1);
                tags[0] = mark.tag;
            }
        });
    }

    /// Never waits: if another thread has the memory, the caller does without.
    fn with_bucket<T>(&self, mark: Mark, use_it: impl FnOnce(&mut [u128; WAYS]) -> T) -> Option<T> {
        self.0.try_lock().ok()?.get_mut(mark.place % N).map(|bucket| use_it(&mut bucket.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Identity = Identity([7; 16]);

    fn viewer(number: u32) -> Mark {
        KEY.mark(&number.to_le_bytes(), b"signature")
    }

    #[test]
    fn the_key_the_message_and_the_signature_all_count() {
        let memory = SignatureCache::<1>::new();
        assert!(!memory.contains(KEY.mark(b"ab", b"cd")));
        memory.add(KEY.mark(b"ab", b"cd"));
        assert!(memory.contains(KEY.mark(b"ab", b"cd")));
        for (message, signature) in [("ax", "cd"), ("ab", "cx"), ("abc", "d"), ("a", "bcd")] {
            assert!(!memory.contains(KEY.mark(message.as_bytes(), signature.as_bytes())));
        }
        assert!(!memory.contains(Identity::new().unwrap().mark(b"ab", b"cd")));
        assert_ne!(Identity::new().unwrap().0, Identity::new().unwrap().0);
    }

    #[test]
    fn a_full_bucket_loses_its_oldest_and_a_repeat_takes_no_place() {
        let memory = SignatureCache::<1>::new();
        (0..=8).chain([8; 20]).for_each(|number| memory.add(viewer(number)));
        let held: Vec<_> = (0..=8).filter(|&number| memory.contains(viewer(number))).collect();
        assert_eq!(held, [1, 2, 3, 4, 5, 6, 7, 8]);
    }

    #[test]
    fn a_crowd_fits_even_after_a_million_who_have_left() {
        static FULL_SIZE: SignatureCache<BUCKETS> = SignatureCache::new();
        assert!(size_of_val(&FULL_SIZE) < 9 << 20);
        (1_000_000..2_000_000).for_each(|number| FULL_SIZE.add(viewer(number)));
        for (crowd, most_lost) in [(0..100_000, 10), (100_000..300_000, 600)] {
            crowd.clone().for_each(|number| FULL_SIZE.add(viewer(number)));
            let lost = crowd.filter(|&number| !FULL_SIZE.contains(viewer(number))).count();
            assert!(lost <= most_lost, "{lost}");
        }
    }

    #[test]
    fn a_busy_memory_holds_nothing() {
        let memory = SignatureCache::<1>::new();
        memory.add(viewer(1));
        let _busy = memory.0.lock().unwrap();
        assert!(!memory.contains(viewer(1)));
    }
}
