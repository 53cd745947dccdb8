//! Learns from inotify which files in a key directory have changed. Where there is no inotify, or
//! the file system sends no events, the engine's slow poll finds the changes.

#[cfg(target_os = "linux")]
pub use self::linux::Notifications;

/// The notifications of a system without inotify, of which there are none.
#[cfg(not(target_os = "linux"))]
#[derive(Default)]
pub struct Notifications;

#[cfg(not(target_os = "linux"))]
impl Notifications {
    pub fn drain(
        &mut self,
        _: usize,
        _: &std::path::Path,
    ) -> std::io::Result<signed_urls_engine::watch::Notification> {
        Ok(signed_urls_engine::watch::Notification::Names(Vec::new()))
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::collections::{HashMap, HashSet};
    use std::ffi::OsString;
    use std::io::{self, ErrorKind};
    use std::path::{Path, PathBuf};
    use std::time::{Duration, Instant};

    use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};
    use signed_urls_engine::watch::Notification;

    /// With more changed names than this, the whole directory is scanned instead.
    const MAX_NAMES: usize = 50_000;
    /// The number of reads of the event queue for one call, so that a busy writer cannot prolong it.
    const MAX_READS: usize = 256;
    /// A subscription that has not been asked about for this long is for a directory that its policy
    /// no longer names.
    const MAX_IDLE_TIME: Duration = Duration::from_secs(10);

    /// The subscriptions of one polling thread. The inotify descriptor is in that thread's own
    /// descriptor table, so this value must be used and dropped on no other thread.
    #[derive(Default)]
    pub struct Notifications {
        inotify: Option<Inotify>,
        /// The subscriptions, by the index of their policy's follower and their directory.
        subscriptions: HashMap<(usize, PathBuf), Subscription>,
    }

    struct Subscription {
        /// The kernel's watch, which subscriptions for the same directory share.
        watch: WatchDescriptor,
        /// The names in the events since the last call, or `None` if some events are lost.
        names: Option<HashSet<OsString>>,
        asked_at: Instant,
    }

    impl Notifications {
        /// Returns what has happened in `directory` since the last call for the same `follower`.
        pub fn drain(&mut self, follower: usize, directory: &Path) -> io::Result<Notification> {
            let inotify = match &mut self.inotify {
                Some(inotify) => inotify,
                none => none.insert(Inotify::init()?),
            };
            // Adding a watch again returns the same one, unless the path now leads to another
            // directory.
            let changes =
                WatchMask::CREATE | WatchMask::DELETE | WatchMask::MOVE | WatchMask::MODIFY;
            let added =
                inotify.watches().add(directory, changes | WatchMask::ATTRIB | WatchMask::ONLYDIR);
            let watch = match added {
                Ok(watch) => watch,
                // The scanner reports a directory that it cannot use.
                Err(error) if is_about_path(&error) => return Ok(Notification::Names(Vec::new())),
                Err(error) => return Err(error),
            };
            self.read_events();
            let new = Subscription {
                watch: watch.clone(),
                names: Some(HashSet::new()),
                asked_at: Instant::now(),
            };
            let old = self.subscriptions.insert((follower, directory.into()), new);
            let idle =
                self.subscriptions.extract_if(|_, other| other.asked_at.elapsed() > MAX_IDLE_TIME);
            let mut unused: Vec<_> = idle.map(|(_, subscription)| subscription.watch).collect();
            let names = match old {
                Some(old) if old.watch == watch => old.names,
                old => {
                    unused.extend(old.map(|old| old.watch));
                    None
                }
            };
            self.remove_watches(unused);
            Ok(names
                .map_or(Notification::Rescan, |names| Notification::Names(Vec::from_iter(names))))
        }

        fn read_events(&mut self) {
            let (Some(inotify), mut buffer) = (&mut self.inotify, [0; 8192]) else { return };
            for _ in 0..MAX_READS {
                let Ok(events) = inotify.read_events(&mut buffer) else { return };
                for event in events {
                    for subscription in self.subscriptions.values_mut() {
                        let is_full = subscription
                            .names
                            .as_ref()
                            .is_some_and(|names| names.len() >= MAX_NAMES);
                        if event.mask.contains(EventMask::Q_OVERFLOW) || is_full {
                            subscription.names = None;
                        } else if let Some(names) = &mut subscription.names
                            && subscription.watch == event.wd
                        {
                            names.extend(event.name.map(Into::into));
                        }
                    }
                }
            }
        }

        /// Removes those of `watches` that no subscription has.
        fn remove_watches(&mut self, watches: Vec<WatchDescriptor>) {
            for watch in watches {
                if let Some(inotify) = &self.inotify
                    && self.subscriptions.values().all(|subscription| subscription.watch != watch)
                {
                    // The kernel has already removed the watch of a deleted directory.
                    drop(inotify.watches().remove(watch));
                }
            }
        }
    }

    fn is_about_path(error: &io::Error) -> bool {
        matches!(
            error.kind(),
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::PermissionDenied
        )
    }
}
