//! HMAC-SHA256 (RFC 2104), on top of the `sha2` crate's compression function.
//!
//! A playlist needs one short HMAC for each URL. Each is a chain of instructions that wait for one
//! another, so a processor does eight side by side in about half the time that it needs for them in
//! turn (`scripts/bench stadium`). The `hmac` crate has no way to do that. The tests compare the two.

use sha2::block_api::compress256;
use sha2::{Digest, Sha256};
use zeroize::Zeroize;

/// A good number of HMACs for [`HmacSha256::finish_batch`].
pub const BATCH_SIZE: usize = 8;

const BLOCK_LEN: usize = 64;

/// The initial hash value of SHA-256 (FIPS 180-4, section 5.3.3).
const INITIAL_STATE: [u32; 8] = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f372,
    0xa54f_f53a,
    0x510e_527f,
    0x9b05_688c,
    0x1f83_d9ab,
    0x5be0_cd19,
];

/// A key, as the states of the inner and the outer hash after their first block. It is wiped when it
/// is dropped.
pub struct HmacSha256Key {
    inner: [u32; 8],
    outer: [u32; 8],
}

/// An HMAC in progress. Messages that start alike can each continue from a copy of it.
#[derive(Clone, Copy)]
pub struct HmacSha256<'k> {
    key: &'k HmacSha256Key,
    state: [u32; 8],
    /// The bytes after the last full block, followed by zeros.
    block: [u8; BLOCK_LEN],
    /// The number of bytes that the inner hash has taken, including the key's block.
    len: usize,
}

impl HmacSha256Key {
    pub fn new(key: &[u8]) -> Box<Self> {
        let mut block = [0; BLOCK_LEN];
        match block.get_mut(..key.len()) {
            Some(start) => start.copy_from_slice(key),
            None => block[..32].copy_from_slice(&Sha256::digest(key)),
        }
        let mut states = Box::new(Self { inner: INITIAL_STATE, outer: INITIAL_STATE });
        for (state, pad) in [(&mut states.inner, 0x36), (&mut states.outer, 0x5c)] {
            let mut padded = [block.map(|byte| byte ^ pad)];
            compress256(state, &padded);
            padded.zeroize();
        }
        block.zeroize();
        states
    }

    #[inline]
    pub fn start(&self) -> HmacSha256<'_> {
        HmacSha256 { key: self, state: self.inner, block: [0; BLOCK_LEN], len: BLOCK_LEN }
    }
}

impl Drop for HmacSha256Key {
    fn drop(&mut self) {
        self.inner.zeroize();
        self.outer.zeroize();
    }
}

impl HmacSha256<'_> {
    /// Appends `bytes` to the message.
    #[inline]
    pub fn update(&mut self, mut bytes: &[u8]) {
        let mut used = self.len % BLOCK_LEN;
        self.len += bytes.len();
        if let Some((head, rest)) = bytes.split_at_checked(BLOCK_LEN - used) {
            self.copy_into_block(used, head);
            self.compress_block();
            let (blocks, tail) = rest.as_chunks();
            if !blocks.is_empty() {
                compress256(&mut self.state, blocks);
            }
            (used, bytes) = (0, tail);
        }
        self.copy_into_block(used, bytes);
    }

    /// Returns the HMAC of the message.
    #[inline]
    pub fn finish(self) -> [u8; 32] {
        let mut output = [0; 32];
        Self::finish_batch(&mut [self], |hmac| output = hmac);
        output
    }

    /// Calls `take` with the HMAC of each message in turn. The values in `batch` are used up.
    #[inline]
    pub fn finish_batch(batch: &mut [Self], take: impl FnMut([u8; 32])) {
        // Each step is done for all messages before the next, so that neighbouring compressions do
        // not depend on each other.
        batch.iter_mut().for_each(Self::pad_inner_hash);
        batch.iter_mut().for_each(Self::compress_block);
        batch.iter_mut().for_each(Self::start_outer_hash);
        batch.iter_mut().for_each(Self::compress_block);
        batch.iter().map(|hmac| to_bytes(hmac.state)).for_each(take);
    }

    /// Ends the message with a 1 bit, zeros, and its length in bits in the last eight bytes.
    #[inline(always)]
    fn pad_inner_hash(&mut self) {
        let used = self.len % BLOCK_LEN;
        self.copy_into_block(used, &[0x80]);
        if used >= BLOCK_LEN - 8 {
            self.compress_block();
        }
        self.copy_into_block(BLOCK_LEN - 8, &(self.len as u64 * 8).to_be_bytes());
    }

    /// Makes the inner hash, padded in the same way, the last block of the outer hash.
    #[inline(always)]
    fn start_outer_hash(&mut self) {
        self.copy_into_block(0, &to_bytes(self.state));
        self.copy_into_block(32, &[0x80]);
        self.copy_into_block(BLOCK_LEN - 8, &((BLOCK_LEN as u64 + 32) * 8).to_be_bytes());
        self.state = self.key.outer;
    }

    #[inline(always)]
    fn copy_into_block(&mut self, at: usize, bytes: &[u8]) {
        let Some(destination) = self.block.get_mut(at..at + bytes.len()) else {
            unreachable!("the callers never write past the end of a block")
        };
        destination.copy_from_slice(bytes);
    }

    #[inline(always)]
    fn compress_block(&mut self) {
        compress256(&mut self.state, std::slice::from_ref(&self.block));
        self.block = [0; BLOCK_LEN];
    }
}

#[inline(always)]
fn to_bytes(state: [u32; 8]) -> [u8; 32] {
    let mut bytes = [0; 32];
    bytes.copy_from_slice(state.map(u32::to_be_bytes).as_flattened());
    bytes
}

#[cfg(test)]
mod tests {
    use hmac::{Hmac, KeyInit, Mac};

    use super::*;

    fn assert_same_as_the_hmac_crate(key: &[u8], parts: [&[u8]; 2]) {
        let our_key = HmacSha256Key::new(key);
        let (mut ours, mut theirs) =
            (our_key.start(), Hmac::<Sha256>::new_from_slice(key).unwrap());
        for part in parts {
            ours.update(part);
            theirs.update(part);
        }
        assert_eq!(
            ours.finish()[..],
            theirs.finalize().into_bytes()[..],
            "{} {:?}",
            key.len(),
            parts.map(<[u8]>::len)
        );
    }

    #[test]
    fn every_key_length_up_to_three_blocks_gives_the_same_as_the_hmac_crate() {
        let bytes = Vec::from_iter(1..=192);
        for len in 0..=bytes.len() {
            assert_same_as_the_hmac_crate(&bytes[..len], [b"a message", b""]);
        }
    }

    #[test]
    fn a_batch_gives_each_message_its_own_hmac() {
        let key = HmacSha256Key::new(b"a key");
        let mut batch = [0, 1, 55, 56, 63, 64, 200].map(|len| {
            let mut hmac = key.start();
            hmac.update(&vec![7; len]);
            hmac
        });
        let (one_by_one, mut together) = (batch.map(HmacSha256::finish), Vec::new());
        HmacSha256::finish_batch(&mut batch, |hmac| together.push(hmac));
        assert_eq!(together, one_by_one);
    }

    #[test]
    fn every_message_length_and_split_up_to_four_blocks_gives_the_same_as_the_hmac_crate() {
        let bytes = Vec::from_iter(0..=255);
        for (len, split) in
            (0..=bytes.len()).flat_map(|len| (0..=len).map(move |split| (len, split)))
        {
            assert_same_as_the_hmac_crate(b"a key", [&bytes[..split], &bytes[split..len]]);
        }
    }
}
