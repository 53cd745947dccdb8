//! Shared memory outside nginx's zones, which forked processes inherit.
//!
//! A page uses no physical memory until it is accessed. Sizes and offsets are counted in 64-bit
//! words.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

const WORD_SIZE: usize = size_of::<u64>();

/// Shared memory that is mapped into this process.
pub struct Mapping(NonNull<[AtomicU64]>);

/// A sparse in-memory file (a memfd). It takes address space only where it is mapped, and it never
/// shrinks.
pub struct MemoryFile(File);

impl Mapping {
    /// Maps new zero-filled memory.
    pub fn anonymous(words: usize) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        let no_reserve = libc::MAP_NORESERVE;
        #[cfg(not(target_os = "linux"))]
        let no_reserve = 0;
        Self::new(words, libc::MAP_ANON | no_reserve, -1, 0)
    }

    /// Releases the pages of `range` to the operating system. Does nothing except on Linux.
    #[cfg_attr(not(target_os = "linux"), allow(unused_variables, reason = "only Linux can"))]
    pub fn discard(&self, range: Range<usize>) {
        #[cfg(target_os = "linux")]
        if let Some(words) = self.as_ref().get(range) {
            let start = words.as_ptr().cast_mut().cast();
            // SAFETY: these pages stay mapped, and read as zeroes afterwards.
            unsafe { libc::madvise(start, size_of_val(words), libc::MADV_REMOVE) };
        }
    }

    fn new(words: usize, flags: i32, file: RawFd, offset: libc::off_t) -> io::Result<Self> {
        let (protection, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | flags);
        // SAFETY: the kernel chooses the address, so no existing mapping is replaced.
        let start = unsafe {
            libc::mmap(ptr::null_mut(), words * WORD_SIZE, protection, flags, file, offset)
        };
        let start = NonNull::new(start.cast::<AtomicU64>()).filter(|_| start != libc::MAP_FAILED);
        let start = start.ok_or_else(io::Error::last_os_error)?;
        // Exclude the mapping from core dumps, which would allocate every page.
        //
        // SAFETY: the range is the new mapping, and `MADV_DONTDUMP` does not change its content.
        #[cfg(target_os = "linux")]
        unsafe {
            libc::madvise(start.as_ptr().cast(), words * WORD_SIZE, libc::MADV_DONTDUMP)
        };
        Ok(Self(NonNull::slice_from_raw_parts(start, words)))
    }
}

impl AsRef<[AtomicU64]> for Mapping {
    fn as_ref(&self) -> &[AtomicU64] {
        // SAFETY: the memory stays mapped until `self` is dropped, and all access to it is atomic.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the memory any more. Other processes keep their own mappings.
        unsafe { libc::munmap(self.0.as_ptr().cast(), self.0.len() * WORD_SIZE) };
    }
}

// SAFETY: a `Mapping` owns its memory, which any thread may unmap.
unsafe impl Send for Mapping {}
// SAFETY: a shared `Mapping` gives access only to atomics.
unsafe impl Sync for Mapping {}

impl MemoryFile {
    /// Creates an empty file, which is closed on `exec`, so that a binary upgrade does not inherit
    /// it.
    #[cfg(target_os = "linux")]
    pub fn new() -> io::Result<Self> {
        use std::os::fd::FromRawFd;
        // SAFETY: the name is a C string, and nothing else owns the new descriptor. glibc has had a
        // wrapper for this call only since 2.27.
        unsafe {
            match libc::syscall(libc::SYS_memfd_create, c"signed-urls".as_ptr(), libc::MFD_CLOEXEC)
            {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(Self(File::from_raw_fd(descriptor as RawFd))),
            }
        }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn new() -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Appends `words` zero words to the file, and returns the offset of the first of them. They take
    /// no memory until they are written.
    pub fn extend(&self, words: u64) -> io::Result<u64> {
        let start = self.0.metadata()?.len();
        let end = start + words * WORD_SIZE as u64;
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call writes only to `limit`.
        unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
        // `RLIMIT_FSIZE` applies to in-memory files too, and exceeding it would kill the process.
        if libc::off_t::try_from(end).is_err() || end as libc::rlim_t > limit.rlim_cur {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.set_len(end)?;
        Ok(start / WORD_SIZE as u64)
    }

    /// Maps a part of the file, which must start on a page boundary.
    pub fn map(&self, offset: u64, words: usize) -> io::Result<Mapping> {
        // Touching a page past the end of the file would raise SIGBUS.
        if (offset + words as u64) * WORD_SIZE as u64 > self.0.metadata()?.len() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        Mapping::new(words, 0, self.0.as_raw_fd(), (offset * WORD_SIZE as u64) as libc::off_t)
    }

    /// Releases the pages of a part of the file to the operating system.
    #[cfg_attr(not(target_os = "linux"), allow(unused_variables, reason = "only Linux has one"))]
    pub fn discard(&self, offset: u64, words: usize) {
        // SAFETY: the file keeps its size, so mappings of this part read as zeroes afterwards.
        #[cfg(target_os = "linux")]
        unsafe {
            libc::fallocate(
                self.0.as_raw_fd(),
                libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
                (offset * WORD_SIZE as u64) as libc::off_t,
                (words * WORD_SIZE) as libc::off_t,
            )
        };
    }
}

impl AsFd for MemoryFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
