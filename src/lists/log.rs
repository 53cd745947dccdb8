//! The error log's lines about revocation lists.

use std::io;
use std::path::Path;

use nginx_sys::{NGX_LOG_ALERT, NGX_LOG_ERR, NGX_LOG_WARN};
use signed_urls_engine::revocation::Event;

use crate::metrics;
use crate::watch::Line;

/// Returns the lines for an event that the follower of the list at `path` has reported.
pub fn for_event(path: &Path, event: Event) -> Vec<Line> {
    let name = path.display();
    let line = match event {
        Event::LineWarnings(report) => {
            let warnings = report.warnings(path).into_iter();
            return warnings.map(|warning| Line::new(NGX_LOG_WARN, warning)).collect();
        }
        Event::Failure(cause) => read_failure(NGX_LOG_ERR, path, &cause),
        Event::Recreated { retained: 0 } => Line::new(
            NGX_LOG_WARN,
            format!(
                "{name} was created anew by signed-urls, and it has all of the earlier entries"
            ),
        ),
        // The following three messages are errors so that the default log level shows them. Each is
        // about revocations that are lost, or that will be unless the operator acts.
        Event::Recreated { retained } => Line::new(
            NGX_LOG_ERR,
            format!(
                "{name} was created anew by signed-urls, so it adds to the list in force; the earlier \
                 entries that it lacks ({retained}) stay in force only until the next reload or \
                 restart, unless they are put back in the file; to lift them now, delete the \
                 file's first two lines"
            ),
        ),
        Event::PutBack => Line::new(
            NGX_LOG_ERR,
            format!(
                "{name} is a list that was in force earlier, so it has replaced the current one; any \
                 revocation that it lacks is lifted"
            ),
        ),
        Event::RetainedLifted { count } => lifted(path, count, "replacing the list"),
    };
    vec![line]
}

/// Says that the list cannot be read, and counts that in the metrics.
pub fn read_failure(level: u32, path: &Path, cause: &str) -> Line {
    let text = format!("cannot read {}: {cause}; the last list stays in force", path.display());
    Line { counter: Some(metrics::Event::ListFailure), ..Line::new(level, text) }
}

/// Says that `cause` has lifted `count` of the list's retained revocations.
pub fn lifted(path: &Path, count: u64, cause: &str) -> Line {
    let text = format!(
        "{cause} has lifted the earlier revocations ({count}) that were not put back in {} after \
         signed-urls created it anew",
        path.display()
    );
    Line::new(NGX_LOG_ERR, text)
}

/// Says that a lookup could not map the list's table.
pub fn cannot_map(path: &Path, error: &io::Error) -> Line {
    let text = format!(
        "cannot map the revocations of {}: {error}; this worker refuses all links under that list \
         until it can",
        path.display()
    );
    Line::new(NGX_LOG_ALERT, text)
}
