//! A cache of the public-key signatures that this process has verified, so that a viewer's token is
//! verified only once.
//!
//! An entry is 128 bits of a SHA-256 over the key's secret [`KeySalt`], the message and the
//! signature. No client knows the salt, so none can search for a token that collides with another,
//! or that falls into another's bucket.

use std::sync::{Mutex, OnceLock};

use sha2::digest::consts::U16;
use sha2::{Digest, Sha256};

/// The number of buckets, which take 8 MiB together. With 100,000 signatures in the cache, one in
/// 30,000 finds its bucket full.
const BUCKETS: usize = 1 << 16;
const ENTRIES_PER_BUCKET: usize = 8;

/// The process's cache. It starts as all zeros, so a page takes no memory until a signature is
/// written to it.
static CACHE: SignatureCache<BUCKETS> = SignatureCache::new();

/// Identifies one public key with one scheme in the cache. It is derived from the key and from a
/// random value of this process, so a new version of a policy finds the signatures of the keys that it
/// keeps.
pub struct KeySalt([u8; 16]);

/// The hash of a signature: the tag that the cache stores, and the bits that select its bucket.
#[derive(Clone, Copy)]
pub struct CacheKey {
    tag: u128,
    bucket_hash: usize,
}

struct SignatureCache<const N: usize>(Mutex<[Bucket; N]>);

/// The tags in one bucket, newest first. The alignment lets a processor fetch both of the bucket's
/// cache lines together.
#[derive(Clone, Copy)]
#[repr(align(128))]
struct Bucket([u128; ENTRIES_PER_BUCKET]);

impl KeySalt {
    /// Returns the salt for the key `bytes` under the scheme with the number `scheme`.
    pub fn new(scheme: usize, bytes: &[u8]) -> Result<Self, &'static str> {
        static SEED: OnceLock<[u8; 32]> = OnceLock::new();
        let seed = match SEED.get() {
            Some(seed) => seed,
            None => {
                let mut seed = [0; 32];
                getrandom::fill(&mut seed).map_err(|_| "the system gives no random bytes")?;
                SEED.get_or_init(|| seed)
            }
        };
        let hasher = Sha256::new_with_prefix(seed).chain_update(scheme.to_le_bytes());
        Ok(Self(hasher.chain_update(bytes).finalize().split::<U16>().0.0))
    }

    /// Returns the cache key for a message and its signature. The signature must be decoded, or
    /// else each encoding of it would fill another entry.
    pub fn cache_key(&self, message: &[u8], signature: &[u8]) -> CacheKey {
        let (tag, bucket_hash) = Sha256::new_with_prefix(self.0)
            .chain_update(message.len().to_le_bytes())
            .chain_update(message)
            .chain_update(signature)
            .finalize()
            .split::<U16>();
        CacheKey {
            tag: u128::from_le_bytes(tag.0),
            bucket_hash: u128::from_le_bytes(bucket_hash.0) as usize,
        }
    }
}

impl CacheKey {
    pub fn is_cached(self) -> bool {
        CACHE.contains(self)
    }

    /// Adds the signature to the cache. Call this only after the signature has been verified.
    pub fn insert(self) {
        CACHE.add(self);
    }
}

impl<const N: usize> SignatureCache<N> {
    const fn new() -> Self {
        Self(Mutex::new([Bucket([0; ENTRIES_PER_BUCKET]); N]))
    }

    fn contains(&self, key: CacheKey) -> bool {
        self.with_bucket(key, |tags| tags.contains(&key.tag)).unwrap_or(false)
    }

    fn add(&self, key: CacheKey) {
        self.with_bucket(key, |tags| {
            if !tags.contains(&key.tag) {
                tags.rotate_right(1);
                tags[0] = key.tag;
            }
        });
    }

    /// Calls `action` with the bucket for `key`. If another thread has the lock, this returns
    /// `None` instead of waiting.
    fn with_bucket<T>(
        &self,
        key: CacheKey,
        action: impl FnOnce(&mut [u128; ENTRIES_PER_BUCKET]) -> T,
    ) -> Option<T> {
        self.0.try_lock().ok()?.get_mut(key.bucket_hash % N).map(|bucket| action(&mut bucket.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SALT: KeySalt = KeySalt([7; 16]);

    fn key_for_viewer(number: u32) -> CacheKey {
        SALT.cache_key(&number.to_le_bytes(), b"signature")
    }

    #[test]
    fn the_key_the_message_and_the_signature_all_count() {
        let cache = SignatureCache::<1>::new();
        assert!(!cache.contains(SALT.cache_key(b"ab", b"cd")));
        cache.add(SALT.cache_key(b"ab", b"cd"));
        assert!(cache.contains(SALT.cache_key(b"ab", b"cd")));
        for (message, signature) in [("ax", "cd"), ("ab", "cx"), ("abc", "d"), ("a", "bcd")] {
            assert!(!cache.contains(SALT.cache_key(message.as_bytes(), signature.as_bytes())));
        }
        assert!(!cache.contains(KeySalt([8; 16]).cache_key(b"ab", b"cd")));
    }

    #[test]
    fn a_salt_is_the_same_only_for_the_same_key_and_scheme() {
        let salt = |scheme, key: &str| KeySalt::new(scheme, key.as_bytes()).unwrap().0;
        assert_eq!(salt(0, "a"), salt(0, "a"));
        assert_ne!(salt(0, "a"), salt(1, "a"));
        assert_ne!(salt(0, "a"), salt(0, "b"));
    }

    #[test]
    fn a_full_bucket_evicts_its_oldest_entry_and_a_duplicate_evicts_nothing() {
        let cache = SignatureCache::<1>::new();
        (0..=8).chain([8; 20]).for_each(|number| cache.add(key_for_viewer(number)));
        let cached: Vec<_> =
            (0..=8).filter(|&number| cache.contains(key_for_viewer(number))).collect();
        assert_eq!(cached, [1, 2, 3, 4, 5, 6, 7, 8]);
    }

    #[test]
    fn active_viewers_fit_even_after_a_million_earlier_ones() {
        static FULL_SIZE: SignatureCache<BUCKETS> = SignatureCache::new();
        assert!(size_of_val(&FULL_SIZE) < 9 << 20);
        (1_000_000..2_000_000).for_each(|number| FULL_SIZE.add(key_for_viewer(number)));
        for (viewers, max_lost) in [(0..100_000, 10), (100_000..300_000, 600)] {
            viewers.clone().for_each(|number| FULL_SIZE.add(key_for_viewer(number)));
            let lost =
                viewers.filter(|&number| !FULL_SIZE.contains(key_for_viewer(number))).count();
            assert!(lost <= max_lost, "{lost}");
        }
    }

    #[test]
    fn a_lookup_misses_while_the_cache_is_locked() {
        let cache = SignatureCache::<1>::new();
        cache.add(key_for_viewer(1));
        let _guard = cache.0.lock().unwrap();
        assert!(!cache.contains(key_for_viewer(1)));
    }
}
