//! The error log's lines about watched policies.

use std::path::{Path, PathBuf};

use nginx_sys::{NGX_LOG_ERR, NGX_LOG_NOTICE, NGX_LOG_WARN};
use signed_urls_engine::watch::{Event, Fault};

use crate::watch::Line;

/// A faulty version gets a line for each of its first errors. `signed-urls check` shows them all.
const MAX_ERROR_LINES: usize = 10;

/// Returns the lines for an event of the policy at `path`.
pub fn for_event(path: &Path, event: Event) -> impl Iterator<Item = Line> {
    describe(path, event).into_iter().map(|line| Line { is_for_running_worker: true, ..line })
}

fn describe(path: &Path, event: Event) -> Vec<Line> {
    let name = path.display();
    match event {
        Event::Published(warnings) => {
            let warnings = warnings.into_iter().map(|warning| Line::new(NGX_LOG_WARN, warning));
            let notice = Line::new(NGX_LOG_NOTICE, format!("a new version of {name} is in force"));
            warnings.chain([notice]).collect()
        }
        Event::Faulty(fault) => for_fault(fault),
        // A recovery has the level of its fault, so that a log that shows the one shows the other.
        Event::Repaired => vec![Line::new(NGX_LOG_ERR, format!("{name} is no longer faulty"))],
        Event::Unsettled(file) => {
            let text = format!(
                "{} has not been unchanged for a second in the last ten, so its earlier content stays in force",
                file.to_string_lossy().escape_debug()
            );
            vec![Line::new(NGX_LOG_ERR, text)]
        }
        Event::Suspended(cause) => {
            let text = format!("this worker denies every request under {name}: {cause}");
            vec![Line::new(NGX_LOG_ERR, text)]
        }
        Event::Resumed => vec![Line::new(NGX_LOG_ERR, format!("this worker uses {name} again"))],
    }
}

/// Says that the files of the policy at `path` cannot be followed.
pub fn read_failure(level: u32, path: &Path, cause: &str) -> Line {
    let name = path.display();
    Line::new(level, format!("cannot follow {name}: {cause}; the last good version stays in force"))
}

fn for_fault(Fault { errors, lost_files, held_back_files }: Fault) -> Vec<Line> {
    let describe = |error: &String| {
        let is_named = |path: &&Path| error.contains(&*path.to_string_lossy());
        let advice = match lost_files.iter().map(AsRef::as_ref).find(is_named) {
            Some(_) => {
                ", so any old key from that file is still accepted; to withdraw a key, remove it from \
                 the policy, or write a new key to its file"
            }
            None => "",
        };
        let user = if error.ends_with("permission denied") { " for the workers' user" } else { "" };
        Line::new(
            NGX_LOG_ERR,
            format!("{error}{user}; the last good version stays in force{advice}"),
        )
    };
    let is_not_named =
        |path: &&PathBuf| !errors.iter().any(|error| error.contains(&*path.to_string_lossy()));
    let held_back = held_back_files.iter().filter(is_not_named).take(MAX_ERROR_LINES).map(|path| {
        let text = format!(
            "until that is repaired, the change to {} has no effect either",
            path.display()
        );
        Line::new(NGX_LOG_ERR, text)
    });
    errors.iter().take(MAX_ERROR_LINES).map(describe).chain(held_back).collect()
}
