//! The error log's lines about watched policies.

use std::path::Path;

use nginx_sys::{NGX_LOG_ERR, NGX_LOG_NOTICE, NGX_LOG_WARN};
use signed_urls_engine::watch::{Event, Fault};

use crate::watch::Line;

/// A faulty version gets a line for each of its first errors. `signed-urls check` shows them all.
const MAX_ERROR_LINES: usize = 10;

/// Returns the lines for an event of the policy at `path`.
pub fn for_event(path: &Path, event: Event) -> Vec<Line> {
    let name = path.display();
    match event {
        Event::Published(warnings) => {
            let warnings = warnings.into_iter().map(|warning| Line::new(NGX_LOG_WARN, warning));
            let notice = Line::new(NGX_LOG_NOTICE, format!("a new version of {name} is in force"));
            warnings.chain([notice]).collect()
        }
        Event::Faulty(fault) => for_fault(fault),
        Event::Repaired => vec![Line::new(NGX_LOG_NOTICE, format!("{name} is no longer faulty"))],
        Event::Suspended(cause) => {
            let text = format!("this worker denies every request under {name}: {cause}");
            vec![Line::new(NGX_LOG_ERR, text)]
        }
        Event::Resumed => vec![Line::new(NGX_LOG_NOTICE, format!("this worker uses {name} again"))],
    }
}

/// Says that the files of the policy at `path` cannot be followed.
pub fn read_failure(level: u32, path: &Path, cause: &str) -> Line {
    let name = path.display();
    Line::new(level, format!("cannot follow {name}: {cause}; the last good version stays in force"))
}

fn for_fault(Fault { errors, lost_files }: Fault) -> Vec<Line> {
    let describe = |error: String| {
        let is_named = |path: &&Path| error.contains(&*path.to_string_lossy());
        let advice = match lost_files.iter().map(AsRef::as_ref).find(is_named) {
            Some(_) => {
                ", so any old key from that file is still accepted; to withdraw a key, remove it from \
                 the policy, or write a new key to its file"
            }
            None => "",
        };
        Line::new(NGX_LOG_ERR, format!("{error}; the last good version stays in force{advice}"))
    };
    errors.into_iter().take(MAX_ERROR_LINES).map(describe).collect()
}
