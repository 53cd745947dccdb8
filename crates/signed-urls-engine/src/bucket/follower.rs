//! Reads a credentials file, and decides when a new version of it replaces the one in use.

use std::path::Path;

use zeroize::Zeroizing;

use super::Credentials;
use crate::document::text;

const MAX_FILE_SIZE: u64 = 1 << 20;
/// How long a file must be unchanged before it is used. A shared credentials file that is cut off
/// in the middle of a value still parses.
const SETTLE_MS: u64 = 1000;

/// The bytes of a credentials file, or the reason why it cannot be read.
pub type FileContent = Result<Zeroizing<Vec<u8>>, String>;

/// Reads a credentials file. This may block for as long as the file system does.
pub fn read_credentials_file(path: &Path) -> FileContent {
    let describe = |error| text::io_error_message(&error);
    let metadata = path.metadata().map_err(describe)?;
    // Opening a named pipe would block until something writes to it.
    if !metadata.is_file() {
        return Err("it is not a regular file".into());
    }
    if metadata.len() > MAX_FILE_SIZE {
        return Err("it is larger than 1 MiB".into());
    }
    text::read(path).map_err(describe)
}

/// Tracks the versions of one credentials file. It does no I/O and reads no clock.
#[derive(Clone)]
pub struct Follower {
    /// The content at the last poll.
    content: FileContent,
    /// The monotonic time at which `content` was first seen, until it is accepted or refused.
    pending_since_ms: Option<u64>,
    /// True if the last good version was a shared credentials file that ended with a line break.
    expects_final_newline: bool,
}

impl Follower {
    /// Parses the first version of a file. Unlike a later one, it may have expired, because there
    /// is nothing better to keep.
    pub fn start(content: FileContent) -> Result<(Self, Credentials), String> {
        let bytes = content?;
        let credentials = Credentials::parse(&bytes)?;
        let expects_final_newline = bytes.ends_with(b"\n") && !is_json(&bytes);
        Ok((
            Self { content: Ok(bytes), pending_since_ms: None, expects_final_newline },
            credentials,
        ))
    }

    /// Returns true while a new version is waiting to be accepted or refused.
    pub fn is_settling(&self) -> bool {
        self.pending_since_ms.is_some()
    }

    /// Takes the file's current content. Once for each new version, this returns its credentials or
    /// the reason why the last good ones stay. `now` is the Unix time.
    pub fn poll(
        &mut self,
        content: FileContent,
        monotonic_ms: u64,
        now: u64,
    ) -> Option<Result<Credentials, String>> {
        if content != self.content {
            (self.content, self.pending_since_ms) = (content, Some(monotonic_ms));
        }
        self.pending_since_ms.take_if(|since| monotonic_ms >= *since + SETTLE_MS)?;
        Some(self.accept(now))
    }

    fn accept(&mut self, now: u64) -> Result<Credentials, String> {
        let bytes = self.content.as_ref().map_err(String::clone)?;
        let credentials = Credentials::parse(bytes)?;
        let (has_newline, is_json) = (bytes.ends_with(b"\n"), is_json(bytes));
        if self.expects_final_newline && !has_newline && !is_json {
            return Err("its last line has no line break, so it may be half written".into());
        }
        if let Some(time) = credentials.expired_at(now) {
            return Err(format!("its credentials expired at {time}"));
        }
        self.expects_final_newline = has_newline && !is_json;
        Ok(credentials)
    }
}

fn is_json(bytes: &[u8]) -> bool {
    bytes.trim_ascii_start().starts_with(b"{")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content(text: &str) -> FileContent {
        Ok(Zeroizing::new(text.into()))
    }

    fn ini(key_id: &str) -> String {
        format!("[default]\naws_access_key_id={key_id}\naws_secret_access_key=secret\n")
    }

    fn follower() -> Follower {
        Follower::start(content(&ini("OLD"))).unwrap().0
    }

    /// Returns the new key id, the error, or `-` if the poll changes nothing.
    fn poll(follower: &mut Follower, content: FileContent, monotonic_ms: u64) -> String {
        match follower.poll(content, monotonic_ms, 2_000_000_000) {
            None => "-".into(),
            Some(outcome) => outcome.map_or_else(|cause| cause, |new| new.key_id.into()),
        }
    }

    #[test]
    fn a_version_is_used_once_it_has_been_unchanged_for_a_second() {
        let mut follower = follower();
        let polls = [("OLD", 0), ("OLD", 5000), ("N", 5500), ("NEW", 6000), ("NEW", 6999)];
        for (key_id, time) in polls {
            assert_eq!(poll(&mut follower, content(&ini(key_id)), time), "-", "{time}");
        }
        assert_eq!(poll(&mut follower, content(&ini("NEW")), 7000), "NEW");
        assert_eq!(poll(&mut follower, content(&ini("NEW")), 9000), "-");
    }

    #[test]
    fn a_faulty_version_is_reported_once() {
        let expired =
            r#"{"AccessKeyId":"A","SecretAccessKey":"s","Expiration":"2020-01-01T00:00:00Z"}"#;
        for (faulty, cause) in [
            (Err("no such file".to_owned()), "no such file"),
            (content(expired), "its credentials expired at 2020-01-01T00:00:00Z"),
            (content(ini("NEW").strip_suffix("ret\n").unwrap()), "half written"),
        ] {
            let mut follower = follower();
            assert_eq!(poll(&mut follower, faulty.clone(), 0), "-");
            assert!(poll(&mut follower, faulty.clone(), 1000).contains(cause), "{cause}");
            assert_eq!(poll(&mut follower, faulty, 2000), "-");
        }
    }

    #[test]
    fn a_writer_that_never_ends_the_last_line_is_followed() {
        let (mut follower, _) = Follower::start(content(ini("OLD").trim_end())).unwrap();
        poll(&mut follower, content(ini("NEW").trim_end()), 0);
        assert_eq!(poll(&mut follower, content(ini("NEW").trim_end()), 1000), "NEW");
    }
}
