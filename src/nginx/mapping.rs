//! Shared memory outside nginx's zones.

use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

use signed_urls::revocation::Words;

/// Memory that this process and those it forks share. A page costs nothing until it is touched.
pub struct Mapping(NonNull<[AtomicU64]>);

impl Mapping {
    pub fn new(words: usize) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        let lazy = libc::MAP_NORESERVE;
        #[cfg(not(target_os = "linux"))]
        let lazy = 0;
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANON | lazy);
        // SAFETY: the system chooses the place.
        let start =
            unsafe { libc::mmap(ptr::null_mut(), words * size_of::<u64>(), access, kind, -1, 0) };
        let start = NonNull::new(start.cast::<AtomicU64>()).filter(|_| start != libc::MAP_FAILED);
        let start = start.ok_or_else(io::Error::last_os_error)?;
        // A core dump would touch every page.
        // SAFETY: this is the new mapping, whose content the advice leaves alone.
        #[cfg(target_os = "linux")]
        unsafe {
            libc::madvise(start.as_ptr().cast(), words * size_of::<u64>(), libc::MADV_DONTDUMP)
        };
        Ok(Self(NonNull::slice_from_raw_parts(start, words)))
    }
}

impl Words for Mapping {
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: it is mapped until this is dropped, and all access to it is atomic.
        unsafe { self.0.as_ref() }
    }

    #[cfg(target_os = "linux")]
    fn clear(&self, range: std::ops::Range<usize>) {
        let words = self.words().get(range).unwrap_or_default();
        // SAFETY: these are whole pages of the mapping. They read as zeroes afterwards.
        if unsafe {
            libc::madvise(words.as_ptr().cast_mut().cast(), size_of_val(words), libc::MADV_REMOVE)
        } != 0
        {
            signed_urls::revocation::zero(words);
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing borrows it any more. Other processes keep their own view.
        unsafe { libc::munmap(self.0.as_ptr().cast(), self.0.len() * size_of::<u64>()) };
    }
}

// SAFETY: it owns the mapping, and gives out only atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}
